"""Hooks for MkDocs, so that the same pages read well in the repository and on the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

CHECKOUT = Path(__file__).parents[1]
# The pages outside `docs/`, and their names on the site.
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_LINK = r"\[([^]]+)\]\((?:docs/)?([\w-]+\.md)(?:#[^)]*)?\)"


def navigation(readme: str) -> list[dict[str, object]]:
    """A section for each row `| reader | first page | further pages |` of the README.

    A page has one place: in the row that starts with it, or else in the first row that names it.
    """
    table = re.findall(rf"^\| ([^|[]+) \| (?={_LINK} \|)(.*)", readme, re.MULTILINE)
    placed = {first for _, _, first, _ in table}
    sections: list[dict[str, object]] = [{"Home": OUTSIDE["README.md"]}]
    for reader, *_, cells in table:
        pages = []
        for title, page in re.findall(_LINK, cells):
            if not pages or page not in placed:
                pages.append({title: OUTSIDE.get(page, page)})
                placed.add(page)
        sections.append({reader: pages})
    return sections


def with_full_entries(reference: str) -> str:
    """Each call in the reference links to its name's docstring, which is added at the end."""
    call = re.compile(r"^- (`(\w+)\([^`]*`)", re.MULTILINE)
    entries = "".join(f"\n::: flwr_vertical_gmm.{name}\n" for _, name in call.findall(reference))
    linked = call.sub(r"- [\1][flwr_vertical_gmm.\2]", reference)
    return f"{linked}\n## Full entries\n{entries}"


def on_config(config: MkDocsConfig) -> None:
    config.nav = navigation((CHECKOUT / "README.md").read_text("utf-8"))


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages outside `docs/`, with links that start from there."""
    for source, name in OUTSIDE.items():
        text = re.sub(r"\]\((?!https?:|#)", "](../", (CHECKOUT / source).read_text("utf-8"))
        files.append(File.generated(config, name, content=text.replace("](../docs/", "](")))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """A link to a file of the repository that is no page of the site becomes its text."""
    for source, name in OUTSIDE.items():
        markdown = markdown.replace(f"](../{source}", f"]({name}")
    markdown = re.sub(r"\[([^]]+)\]\(\.\./[^)]*\)", r"\1", markdown)
    return with_full_entries(markdown) if page.file.src_uri == "reference.md" else markdown
