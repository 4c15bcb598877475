"""The script that Streamlit runs for each visitor. As a script, it cannot import its siblings relatively."""

import sys

import streamlit as st

from streamopt.dashboard import fleet_page, loop_page, manual_page
from streamopt.dashboard.feed import shared_feed
from streamopt.dashboard.text import STYLE

broker, access, results = sys.argv[1:]
feed = shared_feed(broker, access == "control")


def tune() -> None:
    from streamopt.dashboard import tune_page  # slow to import, like the next

    tune_page.show()


def benchmarks() -> None:
    from streamopt.dashboard import bench_page

    bench_page.show(results, control=feed.control)


st.set_page_config(page_title="streamopt", layout="wide")
st.logo(
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 116 28" width="116" height="28"><text y="21" fill="#2b7bd6" '
    'font-family="sans-serif" font-size="21" font-weight="700" textLength="114">streamopt</text></svg>'
)
st.html(STYLE)
pages = [
    st.Page(lambda: fleet_page.show(feed), title="Fleet", url_path="fleet", default=True),
    st.Page(lambda: loop_page.show(feed), title="Loop", url_path="loop"),
    st.Page(tune, title="Tune a log", url_path="tune"),
    st.Page(benchmarks, title="Benchmarks", url_path="benchmarks"),
    st.Page(manual_page.show, title="Manual", url_path="manual"),
]
st.navigation(pages, position="top").run()
