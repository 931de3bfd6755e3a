"""The tables and findings of a comparison of indexes. Every ratio is a row's speed over another: above 1 is faster."""

import statistics

from navindex_eval.report.cells import ABSENT, Cell, Table, Topic, number, ratio, share, threads_text, with_spread
from navindex_eval.summary import (
    Record,
    best_way,
    default_point,
    fastest,
    finished,
    lead,
    median_at,
    overshoot,
    repeats_at,
)

_RECALLS_PER_TABLE = 2  # Each takes three columns, and more do not fit a page.
_RATIO = "speed / navindex's"


def tables(dataset: Record, plan: Record) -> list[Table]:
    made = [_build_table(dataset, plan), _graph_table(dataset)]
    recalls = plan["recalls"]
    groups = [recalls[at : at + _RECALLS_PER_TABLE] for at in range(0, len(recalls), _RECALLS_PER_TABLE)]
    for k in plan["ks"]:
        made += [_batch_table(dataset, plan, k, threads, some) for threads in plan["search_threads"] for some in groups]
        if "single" not in plan["skip"]:
            made += [_single_table(dataset, k, some) for some in groups]
    made.append(_fixed_table(dataset, plan))
    return [table.without_empty_columns() for table in made if table.rows]


def _build_table(dataset: Record, plan: Record) -> Table:
    ours = lead(dataset)
    rows = []
    for entry in finished(dataset):
        seconds = statistics.median(entry["build_seconds"])
        rows.append(
            [
                entry["label"],
                with_spread(entry["build_seconds"], ",.2f"),
                ratio(statistics.median(ours["build_seconds"]) if ours else None, seconds),
                number(entry["peak_bytes"] / 1e6, ",.0f"),
                number(entry["index_bytes"] / 1e6, ",.1f"),
            ]
        )
    header = ["index", "seconds", _RATIO, "peak MB", "index MB"]
    return Table(Topic.BUILD, f"Building, {threads_text(plan['build_threads'])}", header, rows)


def _graph_table(dataset: Record) -> Table:
    rows = []
    for entry in finished(dataset):
        missed = entry.get("not_found")
        violations = entry.get("violations")
        degrees = entry.get("degrees", {})
        cells = [
            _not_found(missed) if missed else ABSENT,
            share(violations["share"]) if violations else ABSENT,
            number(degrees.get("mean"), ".1f"),
            number(degrees.get("max"), ","),
        ]
        if missed or degrees:
            rows.append([entry["label"], *cells])
    header = ["index", "rows not found", "dead-end pairs", "mean degree", "max degree"]
    return Table(Topic.GRAPH, "Finding the stored rows", header, rows)


def _not_found(missed: Record) -> str:
    text = f"{missed['count']:,} " + (f"(beam {missed['beam']})" if missed["beam"] else f"of {missed['asked']:,}")
    return Cell(text, missed["count"], asked=missed["asked"], beam=missed["beam"])


def _speed_cells(dataset: Record, entry: Record, k: int, target: float, series: str) -> list[str]:
    ours = lead(dataset)
    recall = overshoot(best_way(entry, k, target, series), target)
    speed = with_spread(repeats_at(entry, k, target, series), ",.0f", recall)
    our_speed = median_at(ours, k, target, series) if ours else None
    return [
        Cell("not reached", None) if speed == ABSENT else speed,
        ratio(median_at(entry, k, target, series), our_speed),
    ]


def named(entry: Record, k: int, target: float, series: str) -> str:
    recall = overshoot(best_way(entry, k, target, series), target)
    search = "cheapest search already" if entry["pin"] is None else "search"
    return entry["label"] + (f", whose {search} has recall {recall:.3f}" if recall else "")


def _batch_table(dataset: Record, plan: Record, k: int, threads: int, targets: list[float]) -> Table:
    first = plan["search_threads"][0]
    last_column = "distances" if threads == first else f"speed / {threads_text(first)}"
    header = ["index", *(f"{name} at {target:g}" for target in targets for name in ("queries/s", _RATIO, last_column))]
    rows = []
    for entry in finished(dataset):
        rows.append(row := [entry["label"]])
        for target in targets:
            row += _speed_cells(dataset, entry, k, target, f"qps_{threads}")
            if threads == first:
                row.append(number(median_at(entry, k, target, "distances"), ",.0f"))
            else:
                now, at_first = (median_at(entry, k, target, f"qps_{count}") for count in (threads, first))
                row.append(ratio(now, at_first))
        row.append(number(max(point["recall"] for point in entry["points"] if point["k"] == k), ".4f"))
    has_distances = threads == first and "distances" not in plan["skip"]
    caption = "Distances are those of fixed beams, also where navindex is faster by recall=." if has_distances else ""
    title = f"Searching at equal recall@{k}, all queries in one call, {threads_text(threads)}"
    return Table(Topic.SPEED, title, [*header, "best recall"], rows, caption)


def _single_table(dataset: Record, k: int, targets: list[float]) -> Table:
    names = ("queries/s", _RATIO, "µs (median / 99%)")
    header = ["index", *(f"{name} at {target:g}" for target in targets for name in names)]
    rows = []
    for entry in finished(dataset):
        rows.append(row := [entry["label"]])
        for target in targets:
            p50, p99 = (1e6 * (median_at(entry, k, target, series) or 0) for series in ("p50", "p99"))
            row += _speed_cells(dataset, entry, k, target, "qps_single")
            row.append(Cell(f"{p50:,.0f} / {p99:,.0f}", p50, percentile_99=p99) if p50 else ABSENT)
    return Table(Topic.SPEED, f"Searching at equal recall@{k}, one query a call", header, rows)


def _fixed_table(dataset: Record, plan: Record) -> Table:
    """The searches that a user would run: navindex's with no argument but k, and those that were pinned."""
    threads = plan["search_threads"][0]
    series = f"qps_{threads}"
    rows = []
    for k in plan["ks"]:
        reference = default_point(ours, k) if (ours := lead(dataset)) else None
        for entry in finished(dataset):
            for point in entry["points"]:
                if point["k"] == k and (point["default"] or entry["pin"] is not None):
                    is_short = point["recall"] < (point["asked"] or 0)
                    speed = statistics.median(point[series])
                    cells = [
                        number(k, "d"),
                        number(point["asked"], "g"),
                        Cell(f"{'! ' if is_short else ''}{point['recall']:.4f}", point["recall"]),
                        with_spread(point[series], ",.0f"),
                        ratio(speed, statistics.median(reference[series]) if reference else None),
                    ]
                    rows.append([entry["label"], *cells])
    header = ["index", "k", "asked recall", "recall", "queries/s", "speed / navindex's default"]
    title = f"navindex with no argument but k, and pinned searches, {threads_text(threads)}"
    return Table(Topic.SPEED, title, header, rows, "The recalls differ. ! marks one under the asked recall.")


def findings(dataset: Record, plan: Record, topic: Topic) -> list[str]:
    """The results in plain sentences, whichever way they fall."""
    if topic is Topic.SPEED and (ours := lead(dataset)) is not None:
        return [_comparison(dataset, plan, ours, k, target) for k in plan["ks"] for target in plan["recalls"]]
    if topic is Topic.GRAPH:
        bounds = [_lower_bound(dataset, bound) for bound in dataset["lower_bounds"]]
        return bounds + [_certificate(dataset, entry) for entry in finished(dataset) if "certificate" in entry]
    return []


def times_as_fast(speed: float, other: float) -> str:
    return f"{ratio(speed, other).removesuffix('×')} times as fast as"


def how_searched(entry: Record, k: int, target: float, series: str) -> str:
    """Words for navindex's speed at `target`, if a fixed beam did not give it."""
    point = best_way(entry, k, target, series)[0]
    if point["default"]:
        return " by its default search"
    return f" with recall={point['asked']:g}" if point.get("asked") else ""


def _comparison(dataset: Record, plan: Record, ours: Record, k: int, target: float) -> str:
    series = f"qps_{plan['search_threads'][0]}"
    if (speed := median_at(ours, k, target, series)) is None:
        return f"{ours['label']} did not reach a recall@{k} of {target:g}."
    peers = [entry for entry in finished(dataset) if entry["family"] != "navindex"]
    of_faiss = fastest([entry for entry in peers if entry["family"].startswith("faiss")], k, target, series)
    of_all = fastest(peers, k, target, series)
    rivals = {"the fastest FAISS index here": of_faiss, "the fastest peer": of_all if of_all != of_faiss else None}
    clauses = [
        f"{times_as_fast(speed, rival[1])} {role} ({named(rival[0], k, target, series)})"
        for role, rival in rivals.items()
        if rival
    ]
    opening = f"At a recall@{k} of {target:g}, {ours['label']} answers {speed:,.0f} queries a second"
    opening += how_searched(ours, k, target, series)
    return opening + (": " if clauses else "") + ", and ".join(clauses) + "."


def _lower_bound(dataset: Record, bound: Record) -> str:
    ours = next(entry for entry in finished(dataset) if entry["settings"].get("alpha") == bound["alpha"])
    return (
        f"At α = {bound['alpha']:g}, every navigable graph gives {len(bound['sources'])} sampled rows a mean degree of "
        f"at least {bound['mean']:.1f}; {ours['label']} gives them {ours['degrees']['sampled_mean']:.1f}."
    )


def _certificate(dataset: Record, entry: Record) -> str:
    certificate = entry["certificate"]
    rows = dataset["rows"]
    is_so = "is" if certificate["ok"] else "is NOT"
    if entry["settings"]["certify"] == "reachable":
        verdict = f"on the routes to all {rows:,} rows, so the graph {is_so} reachable"
    else:
        alpha = entry["settings"]["alpha"]
        verdict = f"among all {rows * (rows - 1):,} pairs, so the graph {is_so} navigable at α = {alpha:g}"
    sentence = f"Certificate for {entry['label']}: {certificate['violations']:,} violations {verdict}."
    if missed := entry.get("not_found"):
        sentence += (
            f" Greedy search found {missed['asked'] - missed['count']:,} of the {missed['asked']:,} stored rows."
        )
    return sentence
