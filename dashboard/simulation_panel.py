"""What is being simulated, what happens next, and the visitor's way to change the plant."""

from urllib.parse import quote

import streamlit as st
from pydantic import ValidationError

from streamopt.errors import RefusalError
from streamopt.live.story import Account

from . import text
from .feed import Feed


@st.fragment(run_every=1.0)
def show(feed: Feed, name: str) -> None:
    """Nothing, unless a simulator tells of this loop."""
    try:
        told = Account.model_validate(loop.simulation if (loop := feed.loops.get(name)) else None)
    except ValidationError:
        return
    with st.container(border=True, key="simulation", gap="xsmall"):
        text.line("simulated", "blue", told.about)
        st.text(f"{told.outlook}\n{told.result or ''}".strip())
        with st.container(horizontal=True, vertical_alignment="center", gap="xsmall"):
            if feed.control:
                _change(feed, name, told)
            if told.approval in feed.loops and told.approval != name:
                address = f"loop?name={quote(told.approval, safe='')}&section=advice"
                st.html(f'<a href="{address}" style="color: #3d8be0">Approve gains yourself</a>', width="content")


def _change(feed: Feed, name: str, told: Account) -> None:
    st.text("Change the plant:")
    for condition in (*dict.fromkeys(filter(None, told.conditions)), None):
        label = text.verbatim(condition) if condition else "let it drift"
        if st.button(label, key=f"simulate-{condition or ''}", disabled=condition == told.held):
            try:
                feed.send(name, "simulate", {"condition": condition})
            except RefusalError as refusal:
                st.toast(str(refusal))
