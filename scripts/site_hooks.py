"""MkDocs hooks that make the site from pages written for the repository.

The README becomes the home page, and the tutorial is run and becomes a page. A file outside
``docs/`` that a page links to is shown as a page too, so the site needs no network. A link to a
file that does not exist is left as it is, and MkDocs then fails on it.
"""

import os
import re
import tempfile
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")
API_TABLE = re.compile(r"^These are in `([\w.]+)`.*\n\n(?:\|.*\n)+", re.MULTILINE)
API_NAME = re.compile(r"^\| \[`([\w.]+)`", re.MULTILINE)


def address(path):
    """Where a file of the repository is on the site."""
    special = {ROOT / "README.md": "index.md", DOCS / "tutorial.ipynb": "tutorial.md"}
    if path in special:
        return special[path]
    if path.is_relative_to(DOCS) and path.suffix != ".py":
        return path.relative_to(DOCS).as_posix()
    return f"source/{path.relative_to(ROOT).as_posix()}.md"


def tutorial():
    """The notebook's text with its outputs, and its pictures. ``TUTORIAL=skip`` runs no cell."""
    import nbformat
    from nbclient import execute
    from nbconvert import MarkdownExporter

    notebook = nbformat.read(DOCS / "tutorial.ipynb", 4)
    if os.environ.get("TUTORIAL") != "skip":
        with tempfile.TemporaryDirectory() as folder:
            execute(notebook, cwd=folder)
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    text, resources = MarkdownExporter().from_notebook_node(notebook)
    return text + "\n[Download the notebook](tutorial.ipynb)\n", resources["outputs"]


def with_docstrings(table):
    """Return a table of the API reference, followed by a request for each name's docstring."""
    return table[0] + "".join(f"\n::: {table[1]}.{name}\n" for name in API_NAME.findall(table[0]))


def on_files(files, config):
    def add(name, content, inclusion=InclusionLevel.NOT_IN_NAV):
        files.append(File.generated(config, name, content=content, inclusion=inclusion))

    sources = set()

    def moved(page, link):
        path = (page.parent / link[0]).resolve()
        if not path.is_file():
            return link[0]
        if address(path).startswith("source/"):
            sources.add(path)
        return address(path)

    for page in [ROOT / "README.md", *DOCS.glob("*.md")]:
        if old := files.get_file_from_path(address(page)):
            files.remove(old)
        text = LINK.sub(lambda link, page=page: moved(page, link), page.read_text("utf-8"))
        text = API_TABLE.sub(with_docstrings, text)
        add(address(page), text, InclusionLevel.INCLUDED)
    text, pictures = tutorial()
    add("tutorial.md", text, InclusionLevel.INCLUDED)
    for name, content in pictures.items():
        add(name, content)
    for path in sources:
        language = {".py": "python", ".toml": "toml"}.get(path.suffix, "text")
        add(address(path), f"# `{path.name}`\n\n````{language}\n{path.read_text('utf-8')}````\n")
    return files
