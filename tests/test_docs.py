"""The examples of the manual. `sh` and `python` blocks run; `bash` ones are too slow for that.

An `output` block is what the block before it prints.
"""

import ast
import doctest
import importlib
import inspect
import re
import shlex

import matplotlib
import nbclient
import nbformat
import pytest

import ctr_sbi
from helpers import ROOT

pytestmark = pytest.mark.usefixtures("no_layout")

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
PUBLIC = {
    name: thing
    for package in (ctr_sbi, ctr_sbi.simulators)
    for name in package.__all__
    if callable(thing := getattr(package, name))
}


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, cli, capsys):
    matplotlib.use("agg")
    text, names = page.read_text("utf-8"), {}
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), anchor
    if page.name == "README.md":
        recipe = re.search(r"^demo:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.M)[1]
        for words in map(shlex.split, recipe.splitlines()):
            assert words[1] != "simulate" or cli(*words[1:]).status == 0
    printed = ""
    for language, code in BLOCK.findall(text):
        if language == "output":
            assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", code).split()
            assert numbers(printed) == pytest.approx(numbers(code), rel=0.05, abs=0.011)
        printed = ""
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        for words in map(shlex.split, code.splitlines() if language in ("sh", "bash") else ()):
            if language == "sh" and words[0] == "ctr-sbi":
                outcome = cli(*words[1:])
                assert outcome.status == 0, words
                printed += outcome.out
            elif "train" in " ".join(words[:4]):
                overrides = [w for w in words if "=" in w and "," not in w and w[0] != "-"]
                assert cli("train", *overrides, "--cfg", "job").status == 0, words


@pytest.mark.parametrize("module", sorted({thing.__module__ for thing in PUBLIC.values()}))
def test_docstring_examples(module, cli, few_slits):
    assert not doctest.testmod(importlib.import_module(module)).failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_a_docstring_of_its_own_that_explains_each_argument(name):
    thing = PUBLIC[name]
    # Read from the source, since a dataclass generates a docstring and a subclass inherits one.
    text = ast.get_docstring(ast.parse(inspect.getsource(thing)).body[0])
    assert text
    if inspect.isfunction(thing):
        assert "Returns:" in text and ">>>" in text
        assert all(f"{argument}:" in text for argument in inspect.signature(thing).parameters)


@pytest.mark.slow
def test_the_notebook_runs_and_is_stored_with_its_outputs(tmp_path):
    def kinds(notebook):
        outputs = (cell.get("outputs", []) for cell in notebook.cells)
        return [{kind for each in cell for kind in each.get("data", ["text"])} for cell in outputs]

    notebook = nbformat.read(ROOT / "docs" / "spectra-to-figure.ipynb", 4)
    stored = kinds(notebook)
    nbclient.execute(notebook, cwd=tmp_path)
    assert sum("image/png" in cell for cell in stored) == 3
    assert all(old <= new for old, new in zip(stored, kinds(notebook), strict=True))
    assert (tmp_path / "figure.pdf").stat().st_size
