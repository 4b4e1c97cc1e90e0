"""Every code block of the manual runs, and every link leads somewhere."""

import re

import pytest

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
