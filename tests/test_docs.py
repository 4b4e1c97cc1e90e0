"""Every code block of the manual runs, every link leads somewhere, and nothing is left out."""

import re

import pytest

import wolfe_jax

from .helpers import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=[page.name for page in PAGES])


@each_page
def test_code_blocks_run(page, tmp_path):
    """A page's blocks are one program. A line that ends in `# prints: text` must print it."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M)
    assert {language for language, _ in blocks} <= {"python"}
    if program := "\n".join(code for _, code in blocks):
        printed = run_python("-c", program, cwd=tmp_path).splitlines()
        assert set(re.findall(r"# prints: (.*)", program)) <= set(printed)


@each_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    public = {*wolfe_jax.__all__, *(f"io.{name}" for name in wolfe_jax.io.__all__)} - {"io"}
    assert public <= set(re.findall(r"^::: wolfe_jax\.(\S+)", text, re.M))


def test_the_gallery_has_every_examples_picture():
    pictures = {f"images/{script.stem}.png" for script in (ROOT / "examples").glob("*.py")}
    text = (ROOT / "docs/gallery.md").read_text()
    assert [name for name in pictures if (ROOT / "docs" / name).exists() and name not in text] == []


def test_the_sites_menu_has_every_page():
    listed = re.findall(r"- (\w+\.md)", (ROOT / "mkdocs.yml").read_text())
    assert sorted(listed) == [page.name for page in PAGES[1:]]
