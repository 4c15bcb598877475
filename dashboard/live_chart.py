"""A chart that is redrawn in place, so that its zoom and hidden lines survive each refresh.

`st.plotly_chart` makes a new chart whenever the data differ, and so forgets both.
"""

from importlib.resources import files

import plotly.graph_objects as go
import streamlit as st
from streamlit.components.v1 import declare_component

_DRAW = """
const load = (src) => new Promise((resolve, reject) => {
  const onload = () => resolve(window.Plotly), onerror = (error) => { delete window.soPlotly; reject(error) }
  document.head.append(Object.assign(document.createElement("script"), {src, onload, onerror}))
})

const config = {displayModeBar: false, showTips: false, doubleClick: "autosize"}

// Only the latest samples are kept, so a zoom on older ones holds on to the figure that has them.
function wouldEmpty({layout, data}, figure) {
  if (layout?.uirevision !== figure.layout.uirevision || layout.xaxis.type !== "date") return false
  const [before, after] = [data, figure.data].map(([trace]) => trace.x[0]?.replace("T", " "))
  return layout.xaxis.autorange === false && after > before && after > layout.xaxis.range[0]
}

export default function ({data, parentElement}) {
  const chart = parentElement.querySelector(".so-chart"), figure = JSON.parse(data.figure)
  chart.style.height = `${figure.layout.height}px`
  const draw = (Plotly) => {
    const {color, fontFamily} = getComputedStyle(chart), faint = "rgba(136,136,136,0.25)", clear = "rgba(0,0,0,0)"
    const axis = {automargin: true, gridcolor: faint, zeroline: false, title: {standoff: 8, font: {size: 13}}}
    figure.layout.template = {layout: {
      font: {color, family: fontFamily, size: 13}, paper_bgcolor: clear, plot_bgcolor: clear,
      xaxis: {...axis, showgrid: false, ticks: "outside", tickcolor: faint}, yaxis: axis,
    }}
    figure.layout.dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom"  // a finger scrolls the page
    if (!wouldEmpty(chart, figure)) Plotly.react(chart, figure.data, figure.layout, config)
    if (chart.watched) return
    chart.watched = new ResizeObserver(() => {
      if (!chart.isConnected) Plotly.purge(chart)
      else if (chart.offsetWidth) Plotly.Plots.resize(chart)
    })
    chart.watched.observe(chart)
    chart.addEventListener("pointerdown", () => {  // a redraw would end the drag
      const release = () => { chart.held = false }
      chart.held = true
      for (const end of ["pointerup", "pointercancel"]) addEventListener(end, release, {once: true})
    })
  }
  (window.soPlotly ??= load(data.library)).then((Plotly) => chart.isConnected && !chart.held && draw(Plotly))
}
"""


def show(figure: go.Figure, key: str, view: str) -> None:
    """The zoom lasts until a double click, or until `view` is another."""
    folder = declare_component("plotly", path=str(files("plotly") / "package_data"))  # served from this machine
    chart = st.components.v2.component("chart", html='<div class="so-chart"></div>', js=_DRAW, isolate_styles=False)
    figure.update_layout(uirevision=view, template="none")
    with st.container(key=key):
        data = {"figure": figure.to_json(), "library": f"component/{folder.name}/plotly.min.js"}
        chart(data=data, key=f"{key}-chart")
