"""The tables and sentences that the terminal and the HTML report share."""

import statistics
from enum import Enum
from typing import NamedTuple

from navindex_eval.summary import (
    Record,
    curve,
    default_point,
    fastest,
    finished,
    lead,
    median_at,
    overshoot,
    repeats_at,
)

ABSENT = "-"


class Topic(Enum):
    """The report's sections, in order."""

    SPEED = "How fast does each index search?"
    BUILD = "What does each index cost to build?"
    GRAPH = "Can every stored row be found?"


class Table(NamedTuple):
    topic: Topic
    title: str
    header: list[str]
    rows: list[list[str]]


def describe(dataset: Record) -> str:
    return f"{dataset['rows']:,} rows of {dataset['d']} values, {dataset['metric']}, {dataset['queries']:,} queries"


def tables(dataset: Record, plan: Record) -> list[Table]:
    made = [_build_table(dataset, plan), _graph_table(dataset)]
    for k in plan["ks"]:
        made += [_batch_table(dataset, plan, k, threads) for threads in plan["search_threads"]]
        if "single" not in plan["skip"]:
            made.append(_single_table(dataset, plan, k))
    made.append(_default_table(dataset, plan))
    return [_without_empty_columns(table) for table in made if table.rows]


def _without_empty_columns(table: Table) -> Table:
    kept = [at for at in range(len(table.header)) if any(row[at] != ABSENT for row in table.rows)]
    rows = [[row[at] for at in kept] for row in table.rows]
    return table._replace(header=[table.header[at] for at in kept], rows=rows)


def _build_table(dataset: Record, plan: Record) -> Table:
    ours = lead(dataset)
    rows = []
    for entry in finished(dataset):
        seconds = statistics.median(entry["build_seconds"])
        rows.append(
            [
                entry["label"],
                _with_spread(entry["build_seconds"], ",.2f"),
                _ratio(statistics.median(ours["build_seconds"]) if ours else None, seconds, entry is ours),
                f"{entry['peak_bytes'] / 1e6:,.0f}",
                f"{entry['index_bytes'] / 1e6:,.1f}",
            ]
        )
    header = ["index", "seconds", "navindex's build time", "peak MB", "index MB"]
    return Table(Topic.BUILD, f"Building, {threads_text(plan['build_threads'])}", header, rows)


def _graph_table(dataset: Record) -> Table:
    rows = []
    for entry in finished(dataset):
        missed = entry.get("not_found")
        violations = entry.get("violations")
        degrees = entry.get("degrees")
        cells = [
            _not_found(missed) if missed else ABSENT,
            _violating(violations["share"]) if violations else ABSENT,
            f"{degrees['mean']:.1f} / {degrees['max']}" if degrees else ABSENT,
        ]
        if missed or degrees:
            rows.append([entry["label"], *cells])
    header = ["index", "rows not found", "dead-end pairs", "edges a row, mean / most"]
    return Table(Topic.GRAPH, "Finding the stored rows", header, rows)


def _violating(share: float) -> str:
    return f"{share:.3%}" if share >= 1e-5 else "<0.001%" if share else "0"


def _not_found(missed: Record) -> str:
    return f"{missed['count']:,} " + (f"(beam {missed['beam']})" if missed["beam"] else f"of {missed['asked']:,}")


def _speed_cells(dataset: Record, entry: Record, k: int, target: float, series: str) -> list[str]:
    ours = lead(dataset)
    speed = _with_spread(repeats_at(entry, k, target, series), ",.0f")
    our_speed = median_at(ours, k, target, series) if ours else None
    ratio = _ratio(our_speed, median_at(entry, k, target, series), entry is ours)
    if recall := overshoot(entry, k, target):
        speed = f"(at {recall:.3f}) {speed}"
    return ["not reached" if speed == ABSENT else speed, ratio]


def named(entry: Record, k: int, target: float) -> str:
    recall = overshoot(entry, k, target)
    return entry["label"] + (f", whose cheapest search already has recall {recall:.3f}" if recall else "")


def _batch_table(dataset: Record, plan: Record, k: int, threads: int) -> Table:
    first = plan["search_threads"][0]
    header = ["index"]
    rows = []
    for target in plan["recalls"]:
        header += [
            f"queries/s at {target:g}",
            "navindex's speed",
            "distances" if threads == first else "gain from threads",
        ]
    for entry in finished(dataset):
        rows.append(row := [entry["label"]])
        for target in plan["recalls"]:
            row += _speed_cells(dataset, entry, k, target, f"qps_{threads}")
            if threads == first:
                row.append(_number(median_at(entry, k, target, "distances"), ",.0f"))
            else:
                now, at_first = (median_at(entry, k, target, f"qps_{count}") for count in (threads, first))
                row.append(_ratio(now, at_first))
        row.append(f"{max(point['recall'] for point in curve(entry, k)):.4f}")
    title = f"Searching at equal recall@{k}, all queries in one call, {threads_text(threads)}"
    return Table(Topic.SPEED, title, [*header, "best recall"], rows)


def _single_table(dataset: Record, plan: Record, k: int) -> Table:
    header = ["index"]
    rows = []
    for target in plan["recalls"]:
        header += [f"queries/s at {target:g}", "navindex's speed", "µs, median / 99%"]
    for entry in finished(dataset):
        rows.append(row := [entry["label"]])
        for target in plan["recalls"]:
            p50, p99 = (median_at(entry, k, target, series) for series in ("p50", "p99"))
            row += _speed_cells(dataset, entry, k, target, "qps_single")
            row.append(f"{p50 * 1e6:,.0f} / {p99 * 1e6:,.0f}" if p50 and p99 else ABSENT)
    return Table(Topic.SPEED, f"Searching at equal recall@{k}, one query a call", header, rows)


def _default_table(dataset: Record, plan: Record) -> Table:
    series = f"qps_{plan['search_threads'][0]}"
    target = max(plan["recalls"])
    rows = []
    for entry in finished(dataset):
        for k in plan["ks"]:
            if point := default_point(entry, k):
                slowdown = _ratio(median_at(entry, k, target, series), statistics.median(point[series]))
                rows.append(
                    [entry["label"], str(k), f"{point['recall']:.4f}", _with_spread(point[series], ",.0f"), slowdown]
                )
    header = ["index", "k", "recall", "queries/s", f"time over the best beam for {target:g}"]
    return Table(
        Topic.SPEED, f"navindex with no argument but k, {threads_text(plan['search_threads'][0])}", header, rows
    )


def left_out(dataset: Record) -> list[str]:
    return [
        f"{entry['label']} is left out ({entry['status']}): {entry.get('error', 'the run did not reach it')}"
        for entry in dataset["contestants"]
        if entry["status"] != "ok"
    ]


def findings(dataset: Record, plan: Record, topic: Topic) -> list[str]:
    """The results in plain sentences, whichever way they fall."""
    if topic is Topic.SPEED and (ours := lead(dataset)) is not None:
        return [_comparison(dataset, plan, ours, k, target) for k in plan["ks"] for target in plan["recalls"]]
    if topic is Topic.GRAPH:
        bounds = [_lower_bound(dataset, bound) for bound in dataset["lower_bounds"]]
        return bounds + [_certificate(dataset, entry) for entry in finished(dataset) if "certificate" in entry]
    return []


def times_as_fast(speed: float, other: float) -> str:
    return f"{speed / other:.2f} times as fast as" if speed >= other else f"{other / speed:.2f} times slower than"


def _comparison(dataset: Record, plan: Record, ours: Record, k: int, target: float) -> str:
    series = f"qps_{plan['search_threads'][0]}"
    if (speed := median_at(ours, k, target, series)) is None:
        return f"{ours['label']} did not reach a recall@{k} of {target:g}."
    peers = [entry for entry in finished(dataset) if entry["family"] != "navindex"]
    of_faiss = fastest([entry for entry in peers if entry["family"].startswith("faiss")], k, target, series)
    of_all = fastest(peers, k, target, series)
    rivals = {"the fastest FAISS index here": of_faiss, "the fastest peer": of_all if of_all != of_faiss else None}
    clauses = [
        f"{times_as_fast(speed, rival[1])} {role} ({named(rival[0], k, target)})"
        for role, rival in rivals.items()
        if rival
    ]
    opening = f"At a recall@{k} of {target:g}, {ours['label']} answers {speed:,.0f} queries a second"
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


def _with_spread(values: list[float], form: str) -> str:
    """The median, and half the range as a share of it."""
    if not values:
        return ABSENT
    middle = statistics.median(values)
    return f"{middle:{form}}" + (f" ±{(max(values) - min(values)) / 2 / middle:.0%}" if len(values) > 1 else "")


def _ratio(top: float | None, bottom: float | None, trivial: bool = False) -> str:
    if trivial or not top or not bottom:
        return ABSENT
    return f"{top / bottom:,.{2 if top < 100 * bottom else 0}f}×"


def _number(value: float | None, form: str) -> str:
    return ABSENT if value is None else f"{value:{form}}"


def threads_text(count: int) -> str:
    return "1 thread" if count == 1 else f"{count} threads"
