"""Every example in the README, the manual, the docstrings and examples/ runs."""

import doctest
import importlib
import re
import runpy
import sys
from pathlib import Path

import jupytext
import pytest

import jaxnlme as nlme

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_PAGES = ("backend.md", "estimation.md", "files.md", "samplers.md")
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
OTHER_TESTS = "".join(path.read_text() for path in (ROOT / "tests").glob("*/*.py"))
# The rest are run by tests that also check their results.
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if path.name not in OTHER_TESTS]
DOCUMENTED = [
    ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__")
    for folder, package in ((ROOT, "jaxnlme"), (ROOT / "kernels", "jaxnlme_kernels"))
    for path in sorted((folder / package).rglob("*.py"))
    if ">>> " in path.read_text()
]


def by_name(path):
    return path.name


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name in LONG_PAGES))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
    ids=by_name,
)
def test_a_page_runs_from_the_top(page):
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        above = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(above + block[1], page, "exec"), names)
    assert "nlme" in names


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=by_name)
def test_an_example_runs(example, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", [example.name] + ["--quick"] * ("--quick" in example.read_text())
    )
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("module", DOCUMENTED)
def test_a_docstring_is_true(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted > 0
    assert failed == 0


@pytest.mark.quick
@pytest.mark.parametrize("page", PAGES, ids=by_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = list(nlme.__all__)
    for module in ("checks", "kernels", "obs", "pk", "plots"):
        names += getattr(nlme, module).__all__
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", reference)]


def test_the_notebook_is_the_tutorial():
    """To renew it: jupytext --update --to ipynb docs/tutorial.md"""
    page, notebook = (jupytext.read(ROOT / "docs" / f"tutorial.{end}") for end in ("md", "ipynb"))
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in page.cells]
