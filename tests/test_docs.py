"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import torchadmm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(text(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in EXAMPLE.findall(text(page)):
        exec(compile(example, page.name, "exec"), namespace)


def test_links_lead_to_files():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", text(page))]
    assert links and not [(page.name, target) for page, target in links if not (page.parent / target).exists()]


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text(PAGES[0])]


def test_the_reference_names_everything_public():
    modules = [torchadmm, torchadmm.penalties, torchadmm.forcing, torchadmm.methods, torchadmm.rates]
    reference = text(ROOT / "docs/reference.md")
    assert not [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)]
