"""Figures at a target recall, read from the records in results.json."""

import statistics
from typing import Any

from navindex_eval.beams import bracket, interpolate

Record = dict[str, Any]
_CLEARLY_ABOVE = 0.001  # The last digit of a recall in the tables.


def finished(dataset: Record) -> list[Record]:
    return [entry for entry in dataset["contestants"] if entry["status"] == "ok"]


def lead(dataset: Record) -> Record | None:
    """The navindex entry that the others are compared with: the first."""
    return next((entry for entry in finished(dataset) if entry["family"] == "navindex"), None)


def curve(entry: Record, k: int) -> list[Record]:
    """An entry's points, from its narrowest beam to its widest."""
    return [point for point in entry["points"] if point["k"] == k and not point["default"]]


def default_point(entry: Record, k: int) -> Record | None:
    """The search with no argument but k."""
    return next((point for point in entry["points"] if point["k"] == k and point["default"]), None)


def points_around(entry: Record, k: int, target: float) -> list[Record]:
    points = curve(entry, k)
    return bracket(points, [point["recall"] for point in points], target)


def overshoot(entry: Record, k: int, target: float) -> float | None:
    """The recall that an entry is measured at, if even its cheapest search is clearly above `target`."""
    points = points_around(entry, k, target)
    return points[0]["recall"] if len(points) == 1 and points[0]["recall"] > target + _CLEARLY_ABOVE else None


def repeats_at(entry: Record, k: int, target: float, series: str) -> list[float]:
    """One value of `series` for each repeat, at recall `target`; none if it was not reached or not measured."""
    points = points_around(entry, k, target)
    if not points or not all(point.get(series) for point in points):
        return []
    columns = [point[series] if isinstance(point[series], list) else [point[series]] for point in points]
    recalls = [point["recall"] for point in points]
    return [interpolate(recalls, values, target) for values in zip(*columns, strict=True)]


def median_at(entry: Record, k: int, target: float, series: str) -> float | None:
    values = repeats_at(entry, k, target, series)
    return statistics.median(values) if values else None


def fastest(entries: list[Record], k: int, target: float, series: str) -> tuple[Record, float] | None:
    speeds = [(entry, median_at(entry, k, target, series)) for entry in entries]
    return max(((entry, speed) for entry, speed in speeds if speed), key=lambda pair: pair[1], default=None)
