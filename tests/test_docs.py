"""The code in the README and the manual runs, and the public names are documented."""

import inspect
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import hqte

ROOT = Path(__file__).parents[1]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES_WITH_CODE = [page for page in PAGES if PYTHON_BLOCK.search(page.read_text("utf-8"))]

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (hqte, hqte.exceptions, hqte.simulation)
    for name in module.__all__
    if callable(getattr(module, name))
}
MEMBERS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner in PUBLIC.values()
    if inspect.isclass(owner) and owner.__name__ in hqte.__all__
    for name in dir(owner)
    if not name.startswith("_")
}


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_and_its_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    try:
        for block in PYTHON_BLOCK.finditer(text):
            # Blank lines make a traceback point to the page's own line.
            padding = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(padding + block[1], page, "exec"), namespace)
    finally:
        pyplot.close("all")


def test_the_readme_shows_what_its_example_prints(capsys):
    matplotlib.use("agg")
    text = PAGES[0].read_text("utf-8")
    exec(PYTHON_BLOCK.search(text)[1], {})
    pyplot.close("all")
    shown = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
    assert capsys.readouterr().out.split() == shown.split()


def test_the_blocks_are_found():
    assert ROOT / "docs" / "getting-started.md" in PAGES_WITH_CODE
    assert {"hqte.simulation.make_data", "HQTE.from_formula"} <= {*PUBLIC, *MEMBERS}


def test_every_public_class_function_and_method_has_an_example():
    lacking = [
        name
        for name, member in (PUBLIC | MEMBERS).items()
        if callable(member) and ">>> " not in (member.__doc__ or "")
    ]
    assert lacking == []


def test_every_public_attribute_has_a_docstring():
    properties = {name: member for name, member in MEMBERS.items() if isinstance(member, property)}
    assert [name for name, member in properties.items() if not member.__doc__] == []
