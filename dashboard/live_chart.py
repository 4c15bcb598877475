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

// Draws the newest figure, unless that would end a drag or empty a zoom.
function draw(chart, Plotly) {
  const figure = chart.newest
  if (!figure || !chart.isConnected || chart.dragged || wouldEmpty(chart, figure)) return
  const faint = "rgba(136,136,136,0.25)", clear = "rgba(0,0,0,0)", isNew = !chart.layout
  const axis = {automargin: true, gridcolor: faint, zeroline: false, title: {standoff: 8, font: {size: 13}}}
  figure.layout.template = {layout: {
    font: {family: getComputedStyle(chart).fontFamily, size: 13}, paper_bgcolor: clear, plot_bgcolor: clear,
    xaxis: {...axis, showgrid: false, ticks: "outside", tickcolor: faint}, yaxis: axis,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",  // a finger scrolls the page
  }}
  chart.newest = null
  Plotly.react(chart, figure.data, figure.layout, config)
  if (isNew) watch(chart, Plotly)
}

function watch(chart, Plotly) {
  const resume = () => setTimeout(draw, 0, chart, Plotly)
  chart.on("plotly_relayout", resume)
  chart.addEventListener("pointerdown", () => {
    const release = () => { chart.dragged = false; resume() }
    chart.dragged = true
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, release, {once: true})
  })
  new ResizeObserver(() => {
    if (!chart.isConnected) Plotly.purge(chart)
    else if (chart.offsetWidth) Plotly.Plots.resize(chart)
  }).observe(chart)
}

export default function ({data, parentElement}) {
  const chart = parentElement.querySelector(".so-chart")
  chart.newest = JSON.parse(data.figure)
  chart.style.height = `${chart.newest.layout.height}px`
  window.soPlotly ??= load(data.library)
  window.soPlotly.then((Plotly) => draw(chart, Plotly))
}
"""
_PARTS = {
    "html": '<div class="so-chart"></div>',
    "css": ".so-chart :is(.cartesianlayer, .infolayer) text {fill: currentColor !important}",  # in either theme
    "js": _DRAW,
}


def show(figure: go.Figure, key: str, view: str) -> None:
    """The zoom lasts until a double click, or until `view` is another."""
    folder = declare_component("plotly", path=str(files("plotly") / "package_data"))  # served from this machine
    chart = st.components.v2.component("chart", **_PARTS, isolate_styles=False)
    figure.update_layout(uirevision=view, template="none")
    with st.container(key=key):
        data = {"figure": figure.to_json(), "library": f"component/{folder.name}/plotly.min.js"}
        chart(data=data, key=f"{key}-chart")
