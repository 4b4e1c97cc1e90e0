"""Build the manual's site, in `site/`, from pages that are written to be read in the repository.

The README becomes the home page, a linked file outside `docs/` gets a page that shows it, and
mathematics becomes MathML, which browsers draw without a script. Any warning is an error.
"""

import html
import json
import posixpath
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parents[2]
DOCS, STAGE, SITE = ROOT / "docs", ROOT / "build/docs", ROOT / "site"  # as in mkdocs.yml
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def stage_pages():
    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(DOCS, STAGE, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    pages = {page.name: page.read_text("utf-8") for page in DOCS.glob("*.md")}
    readme = (ROOT / "README.md").read_text("utf-8")
    pages["index.md"] = LINK.sub(lambda link: posixpath.relpath(link[0], "docs"), readme)
    for name, text in pages.items():
        (STAGE / name).write_text(LINK.sub(staged_link, text), "utf-8")


def staged_link(link):
    """The link's target within the site. A file outside `docs/` is given a page on the way."""
    if not link[0].startswith("../"):
        return link[0]
    name = link[0].removeprefix("../")
    if name == "README.md":
        return "index.md"
    source, page = ROOT / name, STAGE / f"source/{name}.md"
    page.parent.mkdir(parents=True, exist_ok=True)
    code = f"````{source.suffix[1:]}\n{source.read_text('utf-8')}````"
    page.write_text(f"# {name}\n\n{code}\n", "utf-8")
    return f"source/{name}.md"


def as_mathml(formula):
    tag, latex = formula[1], html.unescape(formula[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def as_text(formula):
    """A formula's symbols alone, for the excerpts that a search shows."""
    return html.escape(html.unescape(re.sub("<.*?>", "", convert(html.unescape(formula[1])))))


def main():
    stage_pages()
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    print(output := done.stdout + done.stderr)
    # --strict covers links, but lets warnings about docstrings pass.
    if done.returncode or re.search(r"^(griffe|mkdocs\w*|warning)\b", output, re.I | re.M):
        sys.exit("The site has warnings or errors.")
    for page in SITE.rglob("*.html"):
        page.write_text(FORMULA.sub(as_mathml, page.read_text("utf-8")), "utf-8")
    index = json.loads((SITE / "search.json").read_text("utf-8"))
    for item in index["items"]:
        item["text"] = re.sub(r"\\[(\[](.*?)\\[)\]]", as_text, item["text"], flags=re.S)
    (SITE / "search.json").write_text(json.dumps(index), "utf-8")


if __name__ == "__main__":
    main()
