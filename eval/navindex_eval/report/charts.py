"""What each plot shows, apart from the library that draws it."""

import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from navindex_eval.report.answer import speed_ratios
from navindex_eval.report.tables import Topic, threads_text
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
_RECALL_TICKS = (0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 1)
_RECALL_MARGIN = 0.001  # Gives a recall of 1 a place on a logarithmic scale of misses.


class Point(NamedTuple):
    x: float | str  # A name, for a bar.
    y: float
    hover: list[str]
    span: tuple[float, float] | None = None  # The least and the most of the repeats.


class Series(NamedTuple):
    label: str
    colour: str
    points: list[Point]
    variant: int = 0  # Picks the marker and the line, among series of one colour.
    ours: bool = False


class Chart(NamedTuple):
    name: str
    topic: Topic
    title: str
    caption: str
    x_label: str
    y_label: str
    series: list[Series]
    kind: str = "lines"  # Or "steps", or "bars".
    log_y: bool = False
    x_ticks: dict[float, str] | None = None
    y_from_zero: bool = True


def charts(dataset: Record, plan: Record) -> list[Chart]:
    """Each plot that the run has figures for. The first is speed against recall."""
    entries = finished(dataset)
    made = [_speed(entries, k, plan["search_threads"][0]) for k in plan["ks"]]
    made += [_distances(entries, k) for k in plan["ks"]]
    made += [_build_time(entries, plan["build_threads"]), _memory(entries)]
    made += [_recall_by_size(entries, k, dataset["rows"]) for k in plan["ks"]]
    made += [_recall_by_degree(entries, plan["ks"][0]), _degree_by_alpha(dataset), _histograms(entries)]
    filled = [chart._replace(series=[series for series in chart.series if series.points]) for chart in made]
    return [chart for chart in filled if chart.series]


def overview(results: Record) -> Chart | None:
    """One bar for each dataset on which navindex can be compared."""
    points = [
        Point(name, ratio, [name, f"{ratio:.2f} times the speed of {rival}"])
        for name, rival, ratio in speed_ratios(results)
    ]
    title = "navindex's speed beside the fastest other index"
    series = [Series("navindex", _COLOURS["navindex"], points)]
    caption = "Above 1, navindex is faster."
    return Chart("overview", Topic.SPEED, title, caption, "", "times as fast", series, "bars") if points else None


def _series(entry: Record, entries: list[Record], points: list[Point]) -> Series:
    variant = [other["label"] for other in entries if other["family"] == entry["family"]].index(entry["label"])
    return Series(entry["label"], _COLOURS[entry["family"]], points, variant, entry["family"] == "navindex")


def _settings(entry: Record) -> list[str]:
    """All of them: a label leaves the defaults out."""
    settings = ", ".join(f"{name}={value}" for name, value in entry["settings"].items())
    return [entry["label"], settings] if settings else [entry["label"]]


def _search_settings(entry: Record, point: Record) -> list[str]:
    beam = "scans every row" if point["beam"] is None else f"beam {point['beam']:,}"
    return [*_settings(entry), beam, f"recall {point['recall']:.4f}"]


def _spread_out(recall: float) -> float:
    return float(-np.log10(1 + _RECALL_MARGIN - recall))


def _by_recall(name: str, k: int, title: str, caption: str, y_label: str, series: list[Series]) -> Chart:
    ticks = {_spread_out(tick): f"{tick:g}" for tick in _RECALL_TICKS}
    x_label = f"recall@{k}: the share of the true nearest neighbours found"
    return Chart(f"{name}-k{k}", Topic.SPEED, title, caption, x_label, y_label, series, log_y=True, x_ticks=ticks)


def _speed(entries: list[Record], k: int, threads: int) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        for point in curve(entry, k):
            if repeats := point.get(f"qps_{threads}"):
                speed = statistics.median(repeats)
                hover = [*_search_settings(entry, point), f"{speed:,.0f} queries a second"]
                yield Point(_spread_out(point["recall"]), speed, hover, (min(repeats), max(repeats)))

    caption = f"Up and to the right is better. All queries in one call, {threads_text(threads)}; bars span the repeats."
    series = [_series(entry, entries, list(points(entry))) for entry in entries]
    return _by_recall("speed", k, f"Speed against accuracy, k = {k}", caption, "queries a second", series)


def _distances(entries: list[Record], k: int) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        for point in curve(entry, k):
            if point["distances"] and point["beam"]:
                hover = [*_search_settings(entry, point), f"{point['distances']:,.0f} distances"]
                yield Point(_spread_out(point["recall"]), point["distances"], hover)

    caption = "Lower is better. Only indexes that count them appear; a distance on short codes counts as one."
    series = [_series(entry, entries, list(points(entry))) for entry in entries]
    return _by_recall("distances", k, f"Work against accuracy, k = {k}", caption, "distances for a query", series)


def _build_time(entries: list[Record], threads: int) -> Chart:
    series = []
    for entry in entries:
        seconds = statistics.median(entry["build_seconds"])
        bar = Point(entry["label"], seconds, [*_settings(entry), f"{seconds:,.2f} s"])
        series.append(_series(entry, entries, [bar]))
    caption = f"On {threads_text(threads)}. Compiling is left out."
    return Chart("build", Topic.BUILD, "Time to build", caption, "", "seconds", series, "bars")


def _memory(entries: list[Record]) -> Chart:
    def bars(key: str) -> Iterator[Point]:
        for entry in entries:
            megabytes = entry[key] / 1e6
            yield Point(entry["label"], megabytes, [*_settings(entry), f"{megabytes:,.1f} MB"])

    series = [
        Series("peak while building", "#9db4c8", list(bars("peak_bytes"))),
        Series("finished index", "#2f5575", list(bars("index_bytes"))),
    ]
    caption = "The peak is the rise in resident memory during the build."
    return Chart("memory", Topic.BUILD, "Memory", caption, "", "MB", series, "bars")


def _recall_by_size(entries: list[Record], k: int, rows: int) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        size = entry["index_bytes"] / rows
        if best := max(curve(entry, k), key=lambda point: point["recall"], default=None):
            yield Point(size, best["recall"], [*_search_settings(entry, best), f"{size:,.0f} bytes a row"])

    series = [_series(entry, entries, list(points(entry))) for entry in entries]
    title = f"Accuracy against memory, k = {k}"
    caption = (
        "Up and to the left is better. Each index has its best recall against the rows as they were given. "
        "Beams stop widening once it passes 0.995."
    )
    return Chart(
        f"size-k{k}", Topic.BUILD, title, caption, "bytes a row", f"best recall@{k}", series, y_from_zero=False
    )


def _recall_by_degree(entries: list[Record], k: int) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        degree = entry["degrees"]["mean"]
        for point in curve(entry, k):
            if point["beam"] == k:  # The first beam that is tried, so every graph has it.
                yield Point(degree, point["recall"], [*_search_settings(entry, point), f"{degree:.1f} edges a row"])

    series = [_series(entry, entries, list(points(entry))) for entry in entries if "degrees" in entry]
    title = "Accuracy against the number of edges"
    caption = f"Up and to the left is better. Every graph is searched with a beam of {k}."
    return Chart("recall-degree", Topic.GRAPH, title, caption, "mean edges a row", f"recall@{k}", series)


def _degree_by_alpha(dataset: Record) -> Chart:
    def point(alpha: float, degree: float, names: Sequence[str]) -> Point:
        return Point(alpha, degree, [*names, f"{degree:.1f} edges a row at α = {alpha:g}"])

    methods: dict[str, list[Point]] = {}
    for entry in finished(dataset):
        settings = entry["settings"]
        if entry["family"] == "navindex" and settings["certify"] is True and settings["precision"] == 32:
            made = point(settings["alpha"], entry["degrees"]["mean"], _settings(entry))
            methods.setdefault(settings["method"], []).append(made)
    series = [
        Series(method, colour, sorted(points))
        for (method, points), colour in zip(methods.items(), _COLOURS.values(), strict=False)
    ]
    least = "lower bound, on sampled rows"
    bounds = [point(bound["alpha"], bound["mean"], [least]) for bound in dataset["lower_bounds"]]
    series.append(Series(least, "#000000", bounds, variant=1))
    ticks = {float(made.x): f"{made.x:g}" for one in series for made in one.points}
    title = "Edges that navindex's guarantee takes"
    caption = "Each step of a search must come α times closer to its target. --alpha adds values."
    return Chart("degree-alpha", Topic.GRAPH, title, caption, "α", "mean edges a row", series, x_ticks=ticks)


def _histograms(entries: list[Record]) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        for degree, count in enumerate(entry["degrees"]["histogram"]):
            yield Point(degree, count, [*_settings(entry), f"{count:,} rows with {degree:,} edges"])

    series = [_series(entry, entries, list(points(entry))) for entry in entries if "degrees" in entry]
    title = "How many edges the rows have"
    return Chart("degrees", Topic.GRAPH, title, "For HNSW, the base layer.", "edges", "rows", series, "steps", True)
