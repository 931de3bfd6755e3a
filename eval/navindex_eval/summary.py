"""Figures at a target recall, read from the records in results.json."""

import statistics
from typing import Any

from navindex_eval.beams import bracket, interpolate
from navindex_eval.contestants.base import Effort

Record = dict[str, Any]
_CLEARLY_ABOVE = 0.001  # The last digit of a recall in the tables.


def finished(dataset: Record) -> list[Record]:
    return [entry for entry in dataset["contestants"] if entry["status"] == "ok"]


def lead(dataset: Record) -> Record | None:
    """The navindex entry that the others are compared with: the first, and one with a curve before a pinned one."""
    ours = [entry for entry in finished(dataset) if entry["family"] == "navindex"]
    return min(ours, key=lambda entry: entry["pin"] is not None, default=None)


def method_of(entry: Record) -> str:
    """What built the entry's graph: one of navindex's methods, or a peer with its settings."""
    return entry["settings"]["method"] if entry["family"] == "navindex" else entry["label"]


def alpha_of(entry: Record) -> float | None:
    """None for a peer."""
    return entry["settings"].get("alpha")


def wide_beam(k: int) -> int:
    """A beam so wide that mostly an index's rounding and its graph's faults limit its recall."""
    return max(1024, 4 * k)


def effort_of(point: Record) -> Effort:
    return None if point["default"] else point.get("asked") or point["beam"]


def curve(entry: Record, k: int) -> list[Record]:
    """An entry's points from its narrowest beam to its widest, or its one point if it scans."""
    return [point for point in entry["points"] if point["k"] == k and not point.get("asked")]


def asked_points(entry: Record, k: int) -> list[Record]:
    """navindex's searches by `recall=`, from the lowest to the highest. Its default search is one of them."""
    return [point for point in entry["points"] if point["k"] == k and point.get("asked")]


def default_point(entry: Record, k: int) -> Record | None:
    """The search with no argument but k."""
    return next((point for point in entry["points"] if point["k"] == k and point["default"]), None)


def ways_to_reach(entry: Record, k: int, target: float) -> list[list[Record]]:
    """The beams around `target` if they reach it, and then each `recall=` that reaches it.

    A `recall=` stands alone: the next may run another kind of search, so nothing lies between the two. Settings that
    got the same recall count once, or the luckiest of several timings of one scan would win.
    """
    beams = curve(entry, k)
    around = bracket(beams, [point["recall"] for point in beams], target)
    asked: dict[float, list[Record]] = {}
    for point in sorted(asked_points(entry, k), key=lambda point: not point["default"]):
        if point["recall"] >= target:
            asked.setdefault(point["recall"], [point])
    return [way for way in (around, *asked.values()) if way]


def _repeats(way: list[Record], target: float, series: str) -> list[float]:
    if not way or not all(point.get(series) for point in way):
        return []
    columns = [point[series] if isinstance(point[series], list) else [point[series]] for point in way]
    recalls = [point["recall"] for point in way]
    return [interpolate(recalls, values, target) for values in zip(*columns, strict=True)]


def best_way(entry: Record, k: int, target: float, series: str) -> list[Record]:
    """The faster of `ways_to_reach`, when timed as for `series`. Counts of distances are always those of the beams."""
    ways = ways_to_reach(entry, k, target)
    if series == "distances":
        return next((way for way in ways if not way[0].get("asked")), [])
    speed = series if series.startswith("qps") else "qps_single"
    return max(ways, key=lambda way: statistics.median(_repeats(way, target, speed) or [0]), default=[])


def overshoot(way: list[Record], target: float) -> float | None:
    """The recall that `way` is measured at, if that is clearly above `target`."""
    return way[0]["recall"] if len(way) == 1 and way[0]["recall"] > target + _CLEARLY_ABOVE else None


def repeats_at(entry: Record, k: int, target: float, series: str) -> list[float]:
    """One value of `series` for each repeat, at recall `target`; none if it was not reached or not measured."""
    return _repeats(best_way(entry, k, target, series), target, series)


def median_at(entry: Record, k: int, target: float, series: str) -> float | None:
    values = repeats_at(entry, k, target, series)
    return statistics.median(values) if values else None


def fastest(entries: list[Record], k: int, target: float, series: str) -> tuple[Record, float] | None:
    speeds = [(entry, median_at(entry, k, target, series)) for entry in entries]
    return max(((entry, speed) for entry, speed in speeds if speed), key=lambda pair: pair[1], default=None)
