"""The sentences, tables and plots of `navindex-eval methods`. Degree comes first."""

from collections.abc import Callable, Iterator

from navindex_eval.report.cells import ABSENT, Cell, Table, Topic, number, ratio, share, threads_text
from navindex_eval.report.charts import Chart, Point, Series, by_recall, colour_of, spread_out, without_empty
from navindex_eval.summary import Record, alpha_of, curve, finished, median_at, method_of

_SEARCHED = "Every graph is searched alone, on exact distances, from the row nearest the mean of the rows."


def _alphas(dataset: Record) -> list[float]:
    return sorted(set(filter(None, map(alpha_of, finished(dataset)))))


def _at_alpha(dataset: Record, alpha: float | None) -> list[Record]:
    """With None, the peers."""
    return [entry for entry in finished(dataset) if alpha_of(entry) == alpha]


def _degree(entry: Record) -> float:
    return entry["degrees"]["mean"]


def _bound(dataset: Record, alpha: float | None) -> float | None:
    return next((bound["mean"] for bound in dataset["lower_bounds"] if bound["alpha"] == alpha), None)


def _ratio_bound(entry: Record) -> float | None:
    """The paper's bound on the distance of greedy search's answer, over that of the nearest row."""
    alpha = alpha_of(entry) or 1.0
    return (alpha + 1) / (alpha - 1) if alpha > 1 else None


def dataset_answer(dataset: Record) -> str:
    if not (alphas := _alphas(dataset)):
        return f"On {dataset['name']}, no navigable graph was finished."
    best, *others = sorted(_at_alpha(dataset, alphas[0]), key=_degree)
    sentence = (
        f"On {dataset['rows']:,} rows of {dataset['name']} at α = {alphas[0]:g}, the sparsest graph is that of "
        f"{method_of(best)}, with a mean degree of {_degree(best):,.2f}"
    )
    if baseline := next((entry for entry in others if method_of(entry) == "slow-diskann"), None):
        sentence += f" against slow-diskann's {_degree(baseline):,.2f}"
    if bound := _bound(dataset, alphas[0]):
        sentence += (
            f". On {len(dataset['lower_bounds'][0]['sources'])} sampled rows, its degree is "
            f"{best['degrees']['sampled_mean'] / bound:.2f} times a lower bound for every navigable graph"
        )
    return sentence + "."


def overall_answer(results: Record) -> str:
    groups = [_at_alpha(dataset, alpha) for dataset in results["datasets"] for alpha in _alphas(dataset)]
    if not (groups := [group for group in groups if len(group) > 1]):
        return "No two methods were finished on the same dataset at the same α."
    winners = [method_of(entry) for group in groups for entry in group if _degree(entry) == min(map(_degree, group))]
    best = max(winners, key=winners.count)
    return f"{best} has the lowest mean degree in {winners.count(best)} of {len(groups)} comparisons, by dataset and α."


def broken_guarantees(dataset: Record) -> list[str]:
    return [
        f"The graph of {entry['label']} is NOT navigable: verify found {entry['violations']['count']:,} violations."
        for entry in finished(dataset)
        if alpha_of(entry) and entry["violations"]["count"]
    ]


def overview(results: Record) -> list[Table]:
    """The mean degrees of all datasets in one table."""
    datasets = results["datasets"]
    methods = list(dict.fromkeys(method_of(entry) for one in datasets for entry in finished(one) if alpha_of(entry)))
    rows = []
    for position, dataset in enumerate(datasets, 1):
        for alpha in _alphas(dataset):
            degrees = {method_of(entry): _degree(entry) for entry in _at_alpha(dataset, alpha)}
            cells = [number(degrees.get(method), ",.2f") for method in methods]
            rows.append([f"{position}. {dataset['name']}", number(dataset["rows"], ","), number(alpha, "g"), *cells])
    return [Table(Topic.DEGREE, "Mean degree", ["dataset", "rows", "α", *methods], rows)] if rows else []


def tables(dataset: Record, plan: Record) -> list[Table]:
    made = [_degree_table(dataset), _greedy_table(dataset), *(_beam_table(dataset, plan, k) for k in plan["ks"])]
    return [table.without_empty_columns() for table in [*made, _build_table(dataset, plan)] if table.rows]


def _rows(dataset: Record, cells: Callable[[Record], list[str]]) -> list[list[str]]:
    return [[method_of(entry), number(alpha_of(entry), "g"), *cells(entry)] for entry in finished(dataset)]


def _degree_table(dataset: Record) -> Table:
    def cells(entry: Record) -> list[str]:
        degrees = entry["degrees"]
        checked = entry["violations"]
        bound = _bound(dataset, alpha_of(entry))
        sampled = checked["targets"] < dataset["rows"]
        return [
            number(degrees["mean"], ",.2f"),
            number(degrees["max"], ","),
            number(degrees["sampled_mean"] if bound else None, ",.1f"),
            number(bound, ",.1f"),
            ratio(degrees["sampled_mean"], bound),
            number(checked["count"], ","),
            Cell(f"{checked['targets']:,}" if sampled else "all", checked["targets"]),
            ABSENT if alpha_of(entry) else share(checked["share"]),
        ]

    header = ["graph", "α", "mean degree", "max degree", "sampled rows' degree", "their lower bound", "degree / bound"]
    header += ["violations", "targets verified", "dead-end pairs"]
    caption = (
        "verify pairs every source with all targets, or with a random sample of them. A peer's graph is its base "
        "layer, and is verified at α = 1."
    )
    if bounds := dataset["lower_bounds"]:
        caption += (
            f" The lower bound is about the same {len(bounds[0]['sources'])} random rows in each graph, so compare it "
            "with their degree, not with the mean. It is loose for degrees near 1,000 or above."
        )
    return Table(Topic.DEGREE, "Degree and navigability", header, _rows(dataset, cells), caption)


def _greedy_table(dataset: Record) -> Table:
    def cells(entry: Record) -> list[str]:
        greedy = entry["greedy"]
        ratios = greedy["worst_ratio"], greedy["worst_ratio_any_start"], _ratio_bound(entry)
        return [
            number(greedy["recall"], ".3f"),
            number(greedy["distances"], ",.0f"),
            *(number(r, ".2f") for r in ratios),
        ]

    header = ["graph", "α", "recall@1", "distances", "worst ratio", "worst ratio from any start", "the paper's bound"]
    caption = (
        f"{_SEARCHED} The ratio is the answer's distance over the nearest row's, for queries that are not stored. "
        "The paper bounds it by (α + 1)/(α − 1), for every query and start."
    )
    return Table(Topic.WORK, "Greedy search", header, _rows(dataset, cells), caption)


def _beam_table(dataset: Record, plan: Record, k: int) -> Table:
    def cells(entry: Record) -> list[str]:
        narrowest = curve(entry, k)[0]
        counts = [median_at(entry, k, target, "distances") for target in plan["recalls"]]
        at_targets = [number(count, ",.0f") if count else Cell("not reached", None) for count in counts]
        return [number(narrowest["recall"], ".3f"), number(narrowest["distances"], ",.0f"), *at_targets]

    header = ["graph", "α", f"recall at beam {k}", f"distances at beam {k}"]
    header += [f"distances for {target:g}" for target in plan["recalls"]]
    caption = (
        "The mean for a query, interpolated between the two nearest beams. No beam is narrower than k, so a graph that "
        "is already above a recall there shows that beam's count."
    )
    return Table(Topic.WORK, f"Beam search at equal recall@{k}", header, _rows(dataset, cells), caption)


def _build_table(dataset: Record, plan: Record) -> Table:
    hnswlib = next((entry for entry in finished(dataset) if entry["family"] == "hnswlib"), None)
    reference = hnswlib["build_seconds"][0] if hnswlib else None

    def cells(entry: Record) -> list[str]:
        seconds = entry["build_seconds"][0]
        return [number(seconds, ",.2f"), ratio(seconds, reference), number(entry["peak_bytes"] / 1e6, ",.0f")]

    header = ["graph", "α", "seconds", "time / hnswlib's", "peak MB"]
    caption = "Each is timed once, without compiling and without the final check by verify."
    title = f"Building, {threads_text(plan['build_threads'])}"
    return Table(Topic.BUILD, title, header, _rows(dataset, cells), caption)


def charts(dataset: Record, plan: Record) -> list[Chart]:
    """The first is of the mean degree."""
    alphas: list = _alphas(dataset) or [None]
    made = [_degree_by_alpha(dataset), _excess_by_alpha(dataset)] if len(alphas) > 1 else []
    made += [_degree_bars(dataset, alphas[0]), _histograms(dataset, alphas[0])]
    made += [_work(dataset, alpha, k) for k in plan["ks"] for alpha in alphas]
    if len(alphas) > 1:
        made += [_work_by_alpha(dataset, k, max(plan["recalls"])) for k in plan["ks"]]
        made.append(_build_by_alpha(dataset, plan["build_threads"]))
    else:
        made.append(_build_bars(dataset, alphas[0], plan["build_threads"]))
    return without_empty(made)


def _compared(dataset: Record, alpha: float | None, points: Callable[[Record], Iterator[Point]]) -> list[Series]:
    """A series for each method's graph at `alpha`, and for each peer's."""
    entries = [entry for wanted in dict.fromkeys([alpha, None]) for entry in _at_alpha(dataset, wanted)]
    return [
        Series(method_of(entry), colour_of(entry), list(points(entry)), _variant(dataset, entry)) for entry in entries
    ]


def _variant(dataset: Record, entry: Record) -> int:
    """Each method has a marker and a line of its own too, for print and for readers who confuse its colour."""
    return list(dict.fromkeys(map(method_of, dataset["contestants"]))).index(method_of(entry))


def _titled(title: str, alpha: float | None) -> str:
    return f"{title}, α = {alpha:g}" if alpha else title


def _degree_bars(dataset: Record, alpha: float | None) -> Chart:
    def bar(entry: Record) -> Iterator[Point]:
        hover = [entry["label"], f"mean degree {_degree(entry):,.2f}", f"max degree {entry['degrees']['max']:,}"]
        yield Point(method_of(entry), _degree(entry), hover)

    series = sorted(_compared(dataset, alpha, bar), key=lambda one: one.points[0].y)
    caption = "Lower is sparser. The peers' graphs need not be navigable."
    return Chart("degree", Topic.DEGREE, _titled("Mean degree", alpha), caption, "", "mean degree", series, "bars")


def _build_bars(dataset: Record, alpha: float | None, threads: int) -> Chart:
    def bar(entry: Record) -> Iterator[Point]:
        yield Point(
            method_of(entry), entry["build_seconds"][0], [entry["label"], f"{entry['build_seconds'][0]:,.2f} s"]
        )

    caption = f"On {threads_text(threads)}."
    series = _compared(dataset, alpha, bar)
    return Chart("build", Topic.BUILD, _titled("Time to build", alpha), caption, "", "seconds", series, "bars")


def _histograms(dataset: Record, alpha: float | None) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        for degree, count in enumerate(entry["degrees"]["histogram"]):
            yield Point(degree, count, [entry["label"], f"{count:,} rows of degree {degree:,}"])

    title = _titled("Rows of each degree", alpha)
    return Chart("degrees", Topic.DEGREE, title, "", "degree", "rows", _compared(dataset, alpha, points), "steps", True)


def _work(dataset: Record, alpha: float | None, k: int) -> Chart:
    def points(entry: Record) -> Iterator[Point]:
        for point in curve(entry, k):
            figures = [
                f"beam {point['beam']:,}",
                f"recall {point['recall']:.4f}",
                f"{point['distances']:,.0f} distances",
            ]
            yield Point(spread_out(point["recall"]), point["distances"], [entry["label"], *figures])

    title = _titled(f"Distances against recall, k = {k}", alpha)
    series = _compared(dataset, alpha, points)
    chart = by_recall(f"distances-alpha{alpha or 1:g}", k, title, "Lower is better.", "distances for a query", series)
    return chart._replace(topic=Topic.WORK)


def _against_alpha(
    dataset: Record,
    name: str,
    topic: Topic,
    title: str,
    caption: str,
    unit: str,
    figure: Callable[[Record], float | None],
) -> Chart:
    """A line for each method. A peer has no α, and stands at 1."""
    series: dict[str, Series] = {}
    for entry in finished(dataset):
        if value := figure(entry):
            empty = Series(method_of(entry), colour_of(entry), [], _variant(dataset, entry))
            point = Point(alpha_of(entry) or 1.0, value, [entry["label"], f"{unit}: {value:,.2f}"])
            series.setdefault(method_of(entry), empty).points.append(point)
    ticks = {alpha: f"{alpha:g}" for alpha in [1.0, *_alphas(dataset)]}
    return Chart(name, topic, title, caption, "α", unit, list(series.values()), log_y=True, x_ticks=ticks)


def _degree_by_alpha(dataset: Record) -> Chart:
    caption = "Lower is sparser. A peer's graph need not be navigable, and stands at α = 1."
    title = "Mean degree against α"
    return _against_alpha(dataset, "degree-alpha", Topic.DEGREE, title, caption, "mean degree", _degree)


def _excess_by_alpha(dataset: Record) -> Chart:
    """The bound is about sampled rows, so it is no line in the plot of the mean: it could lie above the optimum's."""

    def excess(entry: Record) -> float | None:
        bound = _bound(dataset, alpha_of(entry))
        return entry["degrees"]["sampled_mean"] / bound if bound else None

    caption = "On the sampled rows. No navigable graph is below 1."
    title = "Degree over its lower bound, against α"
    return _against_alpha(dataset, "degree-bound", Topic.DEGREE, title, caption, "degree / bound", excess)


def _work_by_alpha(dataset: Record, k: int, target: float) -> Chart:
    def distances(entry: Record) -> float | None:
        return median_at(entry, k, target, "distances")

    title = f"Distances for a recall@{k} of {target:g}, against α"
    unit = "distances for a query"
    return _against_alpha(dataset, f"distances-k{k}", Topic.WORK, title, "Lower is better.", unit, distances)


def _build_by_alpha(dataset: Record, threads: int) -> Chart:
    def seconds(entry: Record) -> float:
        return entry["build_seconds"][0]

    caption = f"On {threads_text(threads)}."
    return _against_alpha(dataset, "build", Topic.BUILD, "Time to build against α", caption, "seconds", seconds)
