"""The standard plots, as SVG."""

import io
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from navindex.errors import import_extra
from navindex_eval.summary import Record, curve, finished

# Okabe and Ito's palette and four of Tol's colours, which survive colour blindness.
_COLOURS = {
    "navindex": "#d55e00",
    "faiss-flat": "#777777",
    "faiss-hnsw": "#0072b2",
    "faiss-nsg": "#e69f00",
    "faiss-pipnn": "#56b4e9",
    "hnswlib": "#009e73",
    "usearch": "#cc79a7",
    "symphonyqg": "#000000",
    "glass": "#882255",
    "deglib": "#999933",
    "scann": "#332288",
    "lorann": "#44aa99",
}
_MARKERS = "osD^vP*X"
_LINES = ("-", "--", ":", "-.")
_STYLE = {
    "svg.fonttype": "none",
    "font.family": "sans-serif",
    "font.size": 10,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
}
_RECALL_TICKS = (0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 1)
_RECALL_MARGIN = 0.001  # Gives a recall of 1 a place on a logarithmic scale of misses.


class Plot(NamedTuple):
    name: str
    title: str
    caption: str
    svg: str


def plots(dataset: Record, plan: Record) -> Iterator[Plot]:
    """Each plot that the run has figures for."""
    entries = finished(dataset)
    first_k = plan["ks"][0]
    threads = plan["search_threads"][0]
    drawings: list[tuple[str, str, str, Callable[..., None], tuple]] = []
    for k in plan["ks"]:
        speed = f"All queries in one call, search threads: {threads}. Higher is better; bars span the repeats."
        work = "Lower is better. Only indexes that count them appear; a distance on short codes counts as one."
        drawings += [
            (f"speed-k{k}", f"Recall@{k} against speed", speed, _speed, (k, f"qps_{threads}")),
            (f"distances-k{k}", f"Recall@{k} against distances computed", work, _distances, (k,)),
        ]
    drawings += [
        ("recall-degree", "Recall against degree", "Each graph's recall at one beam.", _recall_by_degree, (first_k,)),
        ("degree-alpha", "Degree against α", "Certified graphs. --alpha adds values.", _degree_by_alpha, (dataset,)),
        ("degrees", "Degree histograms", "For HNSW, the base layer.", _histograms, ()),
        ("build", "Build time", f"Build threads: {plan['build_threads']}. Compiling is left out.", _build_time, ()),
        ("memory", "Memory", "The peak is the rise in resident memory during the build.", _memory, ()),
    ]
    for name, title, caption, draw, arguments in drawings:
        if entries and (svg := _render(f"{dataset['digest']}{name}", draw, entries, *arguments)):
            yield Plot(name, title, caption, svg)


def _render(salt: str, draw: Callable[..., None], *arguments: Any) -> str | None:
    with import_extra("matplotlib", "eval").rc_context({**_STYLE, "svg.hashsalt": salt}):
        figure = import_extra("matplotlib.figure", "eval").Figure(figsize=(6.4, 4.4), layout="constrained")
        draw(axes := figure.subplots(), *arguments)
        if not axes.has_data():
            return None
        if count := len(axes.get_legend_handles_labels()[0]):
            longest = max(map(len, axes.get_legend_handles_labels()[1]))
            columns = 3 if longest < 24 else 2
            figure.set_figheight(4 + 0.2 * -(-count // columns))
            figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return text.getvalue()[text.getvalue().index("<svg") :]


def _look(entry: Record, entries: list[Record]) -> dict[str, Any]:
    """A colour for each family, and a marker and a line for each of its settings."""
    variant = [other["label"] for other in entries if other["family"] == entry["family"]].index(entry["label"])
    ours = entry["family"] == "navindex"
    return {
        "label": entry["label"],
        "color": _COLOURS[entry["family"]],
        "marker": _MARKERS[variant % len(_MARKERS)],
        "markersize": 4,
        "linestyle": _LINES[variant % len(_LINES)],
        "linewidth": 2.2 if ours else 1.3,
        "zorder": 3 if ours else 2,
    }


def _log_scale(axes: Any, label: str) -> None:
    ticker = import_extra("matplotlib.ticker", "eval")
    axes.set(yscale="log", ylabel=label)
    low, high = axes.get_ylim()
    steps = (1,) if high > 1000 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.0f}" if value >= 10 else f"{value:g}")
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def _spread_out(recall: Any) -> Any:
    return -np.log10(1 + _RECALL_MARGIN - np.asarray(recall))


def _recall_scale(axes: Any, k: int) -> None:
    limits = axes.get_xlim()
    axes.set_xticks(_spread_out(_RECALL_TICKS), [f"{tick:g}" for tick in _RECALL_TICKS])
    axes.set(xlim=limits, xlabel=f"recall@{k}")


def _speed(axes: Any, entries: list[Record], k: int, series: str) -> None:
    for entry in entries:
        if points := [point for point in curve(entry, k) if series in point]:
            low, middle, high = np.quantile([point[series] for point in points], [0, 0.5, 1], axis=1)
            recalls = _spread_out([point["recall"] for point in points])
            axes.errorbar(recalls, middle, [middle - low, high - middle], elinewidth=0.8, **_look(entry, entries))
    _log_scale(axes, "queries per second")
    _recall_scale(axes, k)


def _distances(axes: Any, entries: list[Record], k: int) -> None:
    for entry in entries:
        if points := [point for point in curve(entry, k) if point["distances"] and point["beam"]]:
            recalls = _spread_out([point["recall"] for point in points])
            axes.plot(recalls, [point["distances"] for point in points], **_look(entry, entries))
    _log_scale(axes, "distances computed per query")
    _recall_scale(axes, k)


def _recall_by_degree(axes: Any, entries: list[Record], k: int) -> None:
    for entry in entries:
        for point in curve(entry, k) if "degrees" in entry else []:
            if point["beam"] == k:  # Every sweep starts here.
                look = {**_look(entry, entries), "markersize": 8, "linestyle": ""}
                axes.plot(entry["degrees"]["mean"], point["recall"], **look)
    axes.set(xlabel="mean degree", ylabel=f"recall@{k} with a beam of {k}")
    axes.set_xlim(0, 1.1 * axes.get_xlim()[1])


def _degree_by_alpha(axes: Any, entries: list[Record], dataset: Record) -> None:
    methods: dict[str, list[tuple[float, float]]] = {}
    for entry in entries:
        if entry["family"] == "navindex" and entry["settings"]["certify"]:
            point = entry["settings"]["alpha"], entry["degrees"]["mean"]
            methods.setdefault(entry["settings"]["method"], []).append(point)
    for number, (method, points) in enumerate(methods.items()):
        colour = list(_COLOURS.values())[number % len(_COLOURS)]
        axes.plot(*zip(*sorted(points), strict=True), label=method, color=colour, marker="o")
    if bounds := [(bound["alpha"], bound["mean"]) for bound in dataset["lower_bounds"]]:
        axes.plot(*zip(*bounds, strict=True), "k^--", label="lower bound (sampled rows)")
    axes.set(xlabel="α", ylabel="mean degree", xticks=sorted({x for points in methods.values() for x, _ in points}))
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])


def _histograms(axes: Any, entries: list[Record]) -> None:
    for entry in entries:
        if "degrees" in entry:
            counts = np.array(entry["degrees"]["histogram"])
            look = {name: value for name, value in _look(entry, entries).items() if not name.startswith("marker")}
            axes.stairs(counts, np.arange(len(counts) + 1) - 0.5, **look)
    _log_scale(axes, "rows")
    axes.set_xlabel("degree")


def _bar_axes(axes: Any, entries: list[Record], label: str) -> None:
    axes.set_yticks(range(len(entries)), [entry["label"] for entry in entries])
    axes.set_xlabel(label)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.margins(x=0.12)
    axes.figure.set_figheight(max(4.4, 0.3 * len(entries)))


def _build_time(axes: Any, entries: list[Record]) -> None:
    seconds = [statistics.median(entry["build_seconds"]) for entry in entries]
    bars = axes.barh(range(len(entries)), seconds, 0.6, color=[_COLOURS[entry["family"]] for entry in entries])
    axes.bar_label(bars, fmt="{:,.2f}", padding=3)
    _bar_axes(axes, entries, "seconds")


def _memory(axes: Any, entries: list[Record]) -> None:
    for shift, key, label, colour in (
        (-0.2, "peak_bytes", "peak", "#9db4c8"),
        (0.2, "index_bytes", "index", "#2f5575"),
    ):
        sizes = [entry[key] / 1e6 for entry in entries]
        bars = axes.barh(np.arange(len(entries)) + shift, sizes, 0.4, label=label, color=colour)
        axes.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize=8)
    _bar_axes(axes, entries, "MB")
