"""All that the report and the terminal say about a dataset, for a run of indexes or of graphs alone."""

from typing import NamedTuple

from navindex_eval.report import answer, charts, graphs, tables
from navindex_eval.report.cells import Table, Topic
from navindex_eval.report.charts import Chart
from navindex_eval.summary import Record

_NAMED_SPELLS = 3  # More would bury the warning.


class Section(NamedTuple):
    answer: str
    warnings: list[str]
    charts: list[Chart]  # The first stands with the answer.
    tables: list[Table]
    findings: dict[Topic, list[str]]


def dataset_section(dataset: Record, plan: Record) -> Section:
    if plan["graphs_only"]:
        return Section(
            graphs.dataset_answer(dataset),
            [*graphs.broken_guarantees(dataset), *_busy_machine(dataset)],
            graphs.charts(dataset, plan),
            graphs.tables(dataset, plan),
            {},
        )
    return Section(
        answer.dataset_answer(dataset, plan),
        [*answer.short_defaults(dataset), *_busy_machine(dataset)],
        charts.charts(dataset, plan),
        tables.tables(dataset, plan),
        {topic: tables.findings(dataset, plan, topic) for topic in Topic},
    )


def overall_section(results: Record) -> Section:
    """What comes before the sections of several datasets."""
    numbered = enumerate(results["datasets"], 1)
    warnings = [
        f"{number}. {dataset['name']}: {warning}"
        for number, dataset in numbered
        for warning in dataset_section(dataset, results["plan"]).warnings
    ]
    if results["plan"]["graphs_only"]:
        return Section(graphs.overall_answer(results), warnings, [], graphs.overview(results), {})
    chart = charts.overview(results)
    return Section(answer.overall_answer(results), warnings, [chart] if chart else [], [], {})


def describe(dataset: Record) -> str:
    return f"{dataset['rows']:,} rows of {dataset['d']} values, {dataset['metric']}, {dataset['queries']:,} queries"


def left_out(dataset: Record) -> list[str]:
    """One sentence for each cause."""
    labels: dict[tuple[str, str], list[str]] = {}
    for entry in dataset["contestants"]:
        if entry["status"] != "ok":
            cause = entry["status"], entry.get("error", "the run did not reach it")
            labels.setdefault(cause, []).append(entry["label"])
    return [
        f"{'; '.join(some)} {'is' if len(some) == 1 else 'are'} left out ({status}): {error}"
        for (status, error), some in labels.items()
    ]


def _busy_machine(dataset: Record) -> list[str]:
    if not (spells := sorted(dataset["busy"], key=lambda spell: -spell["share"])):
        return []
    named = ", ".join(spell["during"] for spell in spells[:_NAMED_SPELLS])
    more = f" and {len(spells) - _NAMED_SPELLS} more" if len(spells) > _NAMED_SPELLS else ""
    return [
        f"The machine was busy, so the times may be too long. Other programs took up to {spells[0]['share']:.0%} of "
        f"its processor time, during {named}{more}."
    ]
