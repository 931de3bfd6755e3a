"""Charts as Plotly figures, and the scripts that draw them in a page."""

import json
from html import escape
from typing import Any

from navindex.errors import import_extra
from navindex_eval.report.charts import Chart, Series

_MARKERS = ("circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "star", "x", "hexagon", "pentagon")
_LINES = ("solid", "dash", "dot", "dashdot")
_WIDE_RANGE = 10  # A narrower logarithmic axis would have too few of the ticks at 1, 2 and 5.
# In pixels.
_PLOT_HEIGHT = 380
_LEGEND_ROW_HEIGHT = 10  # A row takes about 20, and holds two names or more.
_BAR_HEIGHT = 26
_BARS_MARGIN = 110
# The buttons are listed so that no release of Plotly can add one that sends the figures away.
_DRAW = """
for (const plot of document.querySelectorAll("[data-figure]")) {
  const figure = JSON.parse(plot.dataset.figure);
  const modeBarButtons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  const toImageButtonOptions = {format: "svg", filename: figure.name};
  const config = {responsive: true, displaylogo: false, showTips: false, modeBarButtons, toImageButtonOptions};
  Plotly.newPlot(plot, figure.data, figure.layout, config);
}
"""


def scripts() -> list[str]:
    """To run once, after the last plot."""
    return [import_extra("plotly.offline", "eval").get_plotlyjs(), _DRAW]


def plot_element(chart: Chart, file_stem: str) -> str:
    """The figure is data in an attribute, so no name in it can become code."""
    figure = {"name": file_stem, "data": [_trace(chart, series) for series in chart.series], "layout": _layout(chart)}
    return f'<div style="height: {_height(chart)}px" data-figure="{escape(json.dumps(figure))}"></div>'


def _text(text: str) -> str:
    """Plotly reads tags and links in its labels."""
    return escape(text, quote=False)


def _has_legend(chart: Chart) -> bool:
    """Bars need none where each has its series' name beside it."""
    return any(point.x != series.label for series in chart.series for point in series.points)


def _height(chart: Chart) -> int:
    legend = _LEGEND_ROW_HEIGHT * len(chart.series) * _has_legend(chart)
    if chart.kind == "bars":
        return _BARS_MARGIN + legend + _BAR_HEIGHT * sum(len(series.points) for series in chart.series)
    return _PLOT_HEIGHT + legend


def _trace(chart: Chart, series: Series) -> dict[str, Any]:
    points = series.points
    values = [point.y for point in points]
    trace: dict[str, Any] = {
        "name": _text(series.label),
        "hovertext": ["<br>".join(map(_text, point.hover)) for point in points],
        "hoverinfo": "text",
        "marker": {"color": series.colour},
    }
    if chart.kind == "bars":
        labels = {"texttemplate": "%{x:,.3~r}", "textposition": "auto"}
        names = [_text(str(point.x)) for point in points]
        return trace | labels | {"type": "bar", "orientation": "h", "x": values, "y": names}
    trace["marker"] |= {"symbol": _MARKERS[series.variant % len(_MARKERS)], "size": 7 if len(points) > 1 else 11}
    trace["line"] = {
        "dash": _LINES[series.variant % len(_LINES)],
        "width": 3 if series.ours else 1.5,
        "shape": "hvh" if chart.kind == "steps" else "linear",
    }
    if spans := [(point.y - point.span[0], point.span[1] - point.y) for point in points if point.span]:
        below, above = zip(*spans, strict=True)
        trace["error_y"] = {"array": above, "arrayminus": below, "thickness": 1, "width": 0}
    mode = "lines" if chart.kind == "steps" and len(points) > 1 else "lines+markers"
    if not series.joined:
        mode = "markers"
        trace["marker"] |= {"symbol": trace["marker"]["symbol"] + "-open", "size": 12, "line": {"width": 2}}
    return trace | {"type": "scatter", "mode": mode, "x": [point.x for point in points], "y": values}


def _layout(chart: Chart) -> dict[str, Any]:
    across: dict[str, Any] = {"title": {"text": chart.x_label}, "automargin": True, "zeroline": False}
    values: dict[str, Any] = {"title": {"text": chart.y_label}, "automargin": True, "rangemode": "tozero"}
    if chart.x_ticks:
        across |= {"tickvals": list(chart.x_ticks), "ticktext": list(chart.x_ticks.values())}
    if not chart.y_from_zero:
        values["rangemode"] = "normal"
    if chart.log_y:
        values |= {"type": "log", "tickformat": ",~r", "minorloglabels": "complete"}
        heights = [point.y for series in chart.series for point in series.points if point.y > 0]
        if max(heights) > _WIDE_RANGE * min(heights):
            values["dtick"] = "D2"
    layout = {
        "font": {"family": "system-ui, sans-serif", "size": 13},
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "hovermode": "closest",
        "hoverlabel": {"align": "left"},
        "showlegend": _has_legend(chart),
        "legend": {"orientation": "h", "yanchor": "bottom", "y": 1.02},
    }
    if chart.kind != "bars":
        return layout | {"xaxis": across, "yaxis": values}
    names = across | {"type": "category", "autorange": "reversed", "ticklabelstandoff": 6}
    # Bars stand side by side only where several series have one for the same name.
    mode = "group" if len({series.points[0].x for series in chart.series}) < len(chart.series) else "overlay"
    return layout | {"xaxis": values, "yaxis": names, "barmode": mode}
