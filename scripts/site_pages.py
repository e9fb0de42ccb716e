"""MkDocs hooks that add what lies outside docs/, so that the Markdown needs no special syntax.

The README and the changelog become pages, the docstrings become reference.md, and the notebooks
and models can be downloaded. Links are adjusted to match before MkDocs checks them.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

import groupbayes
from groupbayes.core.paths import natural_order

ROOT = Path(__file__).parents[1]
FILES = ("LICENSE", "CITATION.cff")
FOLDERS = {"notebooks": "Notebooks", "models": "Example models"}


def _named(entry):
    """The pages in a part of the navigation."""
    if isinstance(entry, str):
        return {entry}
    return set().union(*map(_named, entry.values() if isinstance(entry, dict) else entry))


def _reference():
    names = sorted(groupbayes.__all__, key=lambda name: name[0].isupper())  # functions first
    return "\n\n".join(["# Functions and classes", *(f"::: groupbayes.{name}" for name in names)])


def on_config(config):
    pages = {path.name for path in Path(config.docs_dir).glob("*.md")}
    (guides,) = (section["Guides"] for section in config.nav if "Guides" in section)
    guides += sorted(pages - _named(config.nav))


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8"), "reference.md": _reference()}
    pages["CHANGELOG.md"] = (ROOT / "CHANGELOG.md").read_text("utf-8")
    copied = list(FILES)
    for folder, title in FOLDERS.items():
        names = sorted((path.name for path in (ROOT / folder).glob("[!.]*.*")), key=natural_order)
        copied += [f"{folder}/{name}" for name in names]
        links = "\n".join(f"- [{name}]({name})" for name in names)
        pages[f"{folder}/index.md"] = f"# {title}\n\nSave a file to run or to edit it.\n\n{links}"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for name in copied:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))


def on_page_markdown(markdown, page, **_):
    to_the_root = "docs/" if page.file.src_uri in ("index.md", "CHANGELOG.md") else "../"
    markdown = markdown.replace(f"]({to_the_root}", "](")
    return re.sub(rf"\]\(({'|'.join(FOLDERS)})/?\)", r"](\1/index.md)", markdown)
