"""Results on standard output."""

from navindex.cli.program import printable
from navindex_eval.report.tables import Table, Topic, describe, findings, left_out, tables
from navindex_eval.summary import Record


def print_dataset(dataset: Record, plan: Record) -> None:
    lines = ["", f"{dataset['name']}: {describe(dataset)}", *dataset["notes"]]
    for table in tables(dataset, plan):
        lines += ["", table.title, *_aligned(table)]
    lines += ["", *left_out(dataset), *(sentence for topic in Topic for sentence in findings(dataset, plan, topic))]
    print("\n".join(map(printable, lines)), flush=True)


def _aligned(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    rows = [table.header, ["-" * width for width in widths], *table.rows]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
