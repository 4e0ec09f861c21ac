"""The examples of the manual. `sh` and `python` blocks run; `bash` ones are too slow for that."""

import doctest
import importlib
import re
import shlex

import matplotlib
import pytest

import ctr_sbi
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, cli):
    matplotlib.use("agg")
    text, names = page.read_text("utf-8"), {}
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), anchor
    if page.name == "README.md":
        cli("simulate", "--out", "demo/slit.csv")
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, names)
        for words in map(shlex.split, code.splitlines() if language in ("sh", "bash") else ()):
            if language == "sh" and words[0] == "ctr-sbi":
                assert cli(*words[1:]).status == 0, words
            elif overrides := [word for word in words if "=" in word]:
                assert cli("train", *overrides, "--cfg", "job").status == 0, words


@pytest.mark.parametrize("module", ["slit", "simulators.ctr", "exact.densities"])
def test_docstring_examples(module):
    failed, tried = doctest.testmod(importlib.import_module(f"ctr_sbi.{module}"))
    assert tried and not failed


def test_every_public_name_resolves_and_is_documented():
    for package in (ctr_sbi, ctr_sbi.simulators):
        assert all(getattr(package, name).__doc__ for name in package.__all__)
