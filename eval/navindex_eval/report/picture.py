"""A plot as an SVG file, for documents that run no script. Plotly would need a browser to write one."""

from pathlib import Path
from typing import Any

import numpy as np

from navindex.errors import import_extra
from navindex_eval.report.charts import Chart, Series

_MARKERS = "osD^vP*Xhp"
_LINES = ("-", "--", ":", "-.")
_LONG_LABEL = 24  # Letters: three longer ones do not fit in a row of the legend.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "navindex",  # The same figures give the same file.
    "font.family": "sans-serif",
    "font.size": 10,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
}


def write_svg(chart: Chart, file: Path) -> None:
    columns = 3 if max(len(series.label) for series in chart.series) < _LONG_LABEL else 2
    height = 4 + 0.2 * -(-len(chart.series) // columns)
    with import_extra("matplotlib", "eval").rc_context(_STYLE):
        figure = import_extra("matplotlib.figure", "eval").Figure(figsize=(6.4, height), layout="constrained")
        axes = figure.subplots()
        for series in chart.series:
            _draw(axes, series)
        limits = axes.get_xlim()
        if chart.x_ticks:
            axes.set_xticks(list(chart.x_ticks), list(chart.x_ticks.values()))
        axes.set(xlim=limits, xlabel=chart.x_label, ylabel=chart.y_label)
        if chart.log_y:
            _log_scale(axes)
        figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))


def _draw(axes: Any, series: Series) -> None:
    middle = np.array([point.y for point in series.points])
    is_line = series.joined and len(series.points) > 1
    axes.errorbar(
        [point.x for point in series.points],
        middle,
        np.abs(np.transpose([point.span or (point.y, point.y) for point in series.points]) - middle),
        label=series.label,
        color=series.colour,
        marker=_MARKERS[series.variant % len(_MARKERS)],
        markersize=4 if is_line else 7,
        fillstyle="full" if series.joined else "none",
        linestyle=_LINES[series.variant % len(_LINES)] if is_line else "none",
        linewidth=2.2 if series.ours else 1.3,
        elinewidth=0.8,
        zorder=3 if series.ours else 2,
    )


def _log_scale(axes: Any) -> None:
    ticker = import_extra("matplotlib.ticker", "eval")
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.0f}" if value >= 10 else f"{value:g}")
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
