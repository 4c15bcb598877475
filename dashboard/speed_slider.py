"""One slider along a front, from its gentlest tuning to its fastest."""

from collections.abc import Sequence

import streamlit as st


def speed_slider(ms: Sequence[float], recommended: int, key: str) -> int:
    """The index of the chosen tuning, given the Ms of each. It starts at `recommended`.

    Give each front its own `key`. To move the slider, put an index in `st.session_state[key]` before this call.
    """
    if len(ms) < 2:
        return recommended
    order = sorted(range(len(ms)), key=ms.__getitem__)
    notes = {order[0]: ", gentlest", order[-1]: ", fastest", recommended: ", recommended"}
    labels = {i: f"Ms {ms[i]:.2f}{notes.get(i, '')} ({n} of {len(ms)})" for n, i in enumerate(order, start=1)}
    st.session_state.setdefault(key, recommended)
    chosen: int = st.select_slider("Gentler to faster", order, format_func=labels.__getitem__, key=key)
    return chosen
