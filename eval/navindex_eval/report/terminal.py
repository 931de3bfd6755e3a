"""Results on standard output."""

import textwrap

from navindex.cli.program import printable
from navindex_eval.report.cells import Table
from navindex_eval.report.section import dataset_section, describe, left_out
from navindex_eval.summary import Record

_CAPTION_WIDTH = 120


def print_dataset(dataset: Record, plan: Record) -> None:
    lines = ["", f"{dataset['name']}: {describe(dataset)}", *dataset["notes"]]
    section = dataset_section(dataset, plan)
    for table in section.tables:
        lines += ["", table.title, *_aligned(table), *textwrap.wrap(table.caption, _CAPTION_WIDTH)]
    lines += ["", *left_out(dataset), *(sentence for some in section.findings.values() for sentence in some)]
    lines += [f"Warning: {warning}" for warning in section.warnings]
    print("\n".join(map(printable, lines)), flush=True)


def _aligned(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    rows = [table.header, ["-" * width for width in widths], *table.rows]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
