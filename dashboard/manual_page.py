"""Manual: the pages of docs/, which are installed beside the dashboard."""

import re
from pathlib import Path

import streamlit as st

DOCS = Path(__file__).parents[1] / "docs"
_FIRST = ("operate", "getting-started", "concepts", "tune", "connect", "safety")
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`]*`|(!?)\[([^\]]*)\]\(([^)\s]*)\)", re.DOTALL)


def show() -> None:
    pages = {file.stem: file.read_text(encoding="utf-8") for file in sorted(DOCS.glob("*.md"))}
    names = list(dict.fromkeys([*_FIRST, *pages]))
    if "manual" not in st.session_state:
        st.session_state["manual"] = wanted if (wanted := st.query_params.get("page")) in pages else names[0]
    titles = {name: page.partition("\n")[0].lstrip("# ") for name, page in pages.items()}
    with st.container(width=900):
        name = st.selectbox("Page", names, format_func=titles.__getitem__, key="manual", width=260)
        st.query_params["page"] = name
        st.markdown(_CODE_OR_LINK.sub(lambda found: _linked(found, names), pages[name]))


def _linked(found: re.Match[str], names: list[str]) -> str:
    """Links to pages lead here. Those to other files of the source, which are not installed, name the file."""
    image, words, target = found.groups()
    if target is None or (not image and target.startswith(("#", "https://"))):
        return found[0]
    file, mark, anchor = target.partition("#")
    if (page := file.removesuffix(".md")) in names:
        return f"[{words}](manual?page={page}{mark}{anchor})"
    return "" if image else f"{words} (`{file.removeprefix('../')}` in the source)"
