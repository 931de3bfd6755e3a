"""Tables and their cells, which are text for a reader and numbers for a spreadsheet."""

import csv
import io
import statistics
from enum import Enum
from typing import NamedTuple

ABSENT = "-"


class Topic(Enum):
    """The report's sections, in order. A report has those that it has figures for."""

    DEGREE = "How sparse is each graph?"
    SPEED = "How fast does each index search?"
    WORK = "How many distances does a search of each graph compute?"
    BUILD = "What does each cost to build?"
    GRAPH = "Can every stored row be found?"


class Cell(str):
    """Text that shows numbers. `value` is the main one, and each of `others` gets a named column of its own in CSV."""

    value: float | None
    others: dict[str, float]

    def __new__(cls, text: str, value: float | None, **others: float | None) -> "Cell":
        cell = super().__new__(cls, text)
        cell.value = value
        cell.others = {name.replace("_", " "): other for name, other in others.items() if other is not None}
        return cell


class Table(NamedTuple):
    topic: Topic
    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""

    def without_empty_columns(self) -> "Table":
        kept = [at for at in range(len(self.header)) if any(row[at] != ABSENT for row in self.rows)]
        rows = [[row[at] for at in kept] for row in self.rows]
        return self._replace(header=[self.header[at] for at in kept], rows=rows)

    def as_csv(self) -> str:
        """With unrounded numbers, one in a field."""
        columns: list[list] = []
        for heading, *cells in zip(self.header, *self.rows, strict=True):
            columns.append([_as_text(heading), *map(_main_field, cells)])
            others = [cell.others if isinstance(cell, Cell) else {} for cell in cells]
            for name in dict.fromkeys(name for some in others for name in some):
                columns.append([_as_text(f"{heading}: {name}"), *(some.get(name) for some in others)])
        text = io.StringIO()
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(zip(*columns, strict=True))
        return text.getvalue()


def _main_field(cell: str) -> str | float | None:
    return cell.value if isinstance(cell, Cell) else None if cell == ABSENT else _as_text(cell)


def _as_text(text: str) -> str:
    """A spreadsheet takes `=`, `+`, `-` or `@` as the start of a formula, and digits as a number, even in quotes."""
    return text if text[:1].isalpha() else f"'{text}"


def number(value: float | None, form: str) -> str:
    return ABSENT if value is None else Cell(f"{value:{form}}", value)


def with_spread(values: list[float], form: str, recall: float | None = None) -> str:
    """The median, and half the range as a share of it. `recall` is what they were measured at, if that needs saying."""
    if not values:
        return ABSENT
    middle = statistics.median(values)
    spread = (max(values) - min(values)) / 2 / middle if len(values) > 1 else None
    text = (
        (f"(at {recall:.3f}) " if recall else "") + f"{middle:{form}}" + ("" if spread is None else f" ±{spread:.0%}")
    )
    return Cell(text, middle, half_range=spread, recall=recall)


def ratio(top: float | None, bottom: float | None) -> str:
    if not top or not bottom:
        return ABSENT
    value = top / bottom
    return Cell(f"{value:{',.0f' if value >= 100 else '.2f' if value >= 0.1 else '.2g'}}×", value)


def share(value: float) -> str:
    return Cell(f"{value:.3%}" if value >= 1e-5 else "<0.001%" if value else "0", value)


def threads_text(count: int) -> str:
    return "1 thread" if count == 1 else f"{count} threads"
