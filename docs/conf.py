"""The manual as a site: `make docs`. Its source is the whole repository, so links work in both."""

from typing import Any

from ctr_sbi import __version__

project, release, copyright = "ctr-sbi", __version__, "The ctr-sbi developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "docs/*.ipynb"]
html_theme, html_title, html_copy_source = "furo", "ctr-sbi", False
myst_heading_anchors = 3
# The tests run the notebook.
nb_execution_mode = "off"
default_role = "code"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
napoleon_use_ivar = True

_CONTENTS = {
    "Analyse an observation": [
        "analyse",
        "maps",
        "many",
        "spectra",
        "slit-files",
        "calcium",
        "tutorial",
        "spectra-to-figure",
        "planning",
    ],
    "Understand the method": ["how-it-works", "real-slits", "model", "paper", "reports"],
    "Bring a model, and train": ["estimators", "training", "own-model", "synthesis", "validation"],
    "Reference": ["reference", "commands", "glossary", "benchmarks", "upgrading"],
    "Change the code": ["code-map", "../CONTRIBUTING"],
}


def _add_contents(app: Any, page: str, source: list[str]) -> None:
    """Here and not in the README, where it would show as raw text."""
    for caption, names in _CONTENTS.items() if page == root_doc else ():
        entries = "".join(f"docs/{name}\n" for name in names)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
