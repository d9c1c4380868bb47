"""Hooks for MkDocs, so that the same pages read well in the repository and on the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"


def on_config(config: MkDocsConfig) -> None:
    """The navigation follows the README's table of pages."""
    rows = re.findall(r"^\| \[([^]]+)\]\(docs/([^)#]+\.md)\)", README.read_text("utf-8"), re.M)
    config.nav = [{"Home": "index.md"}, *({title: page} for title, page in rows)]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """The README is the first page. Its links are made to start from `docs/`."""
    text = re.sub(r"\]\((?!https?:|#)", "](../", README.read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=text.replace("](../docs/", "](")))


def on_page_markdown(markdown: str, **_: object) -> str:
    """The site holds only `docs/`, so a link to another file of the repository becomes its text."""
    return re.sub(r"\[([^]]+)\]\(\.\./[^)]*\)", r"\1", markdown)
