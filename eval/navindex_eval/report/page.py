"""report.html: one file, with nothing to fetch."""

import base64
import hashlib
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

from navindex_eval.blas import describe_blas
from navindex_eval.report.answer import dataset_answer, overall_answer
from navindex_eval.report.charts import Chart, charts, overview
from navindex_eval.report.interactive import plot_element, scripts
from navindex_eval.report.picture import write_svg
from navindex_eval.report.tables import Table, Topic, describe, findings, left_out, tables
from navindex_eval.summary import Record

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff; max-width: 1200px; margin: auto;
       padding: 1rem 1.5rem 3rem; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 1rem; color: #59636e; }
h2 { margin: 2.5rem 0 .5rem; padding-top: 1rem; border-top: 1px solid #d5d9de; }
h3 { margin: 2rem 0 .3rem; font-size: 1.25rem; } h4 { margin: 1.5rem 0 .3rem; }
.answer { font-size: 1.45rem; line-height: 1.35; margin: .5rem 0; }
.quiet, figcaption { color: #59636e; } figcaption { font-size: .87rem; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); gap: 0 2rem; }
figure { margin: 0; min-width: 0; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e6e8eb; overflow-wrap: normal; }
td { white-space: nowrap; } th { vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; } tr.ours { background: #fdf1e7; }
dt { font-weight: 600; } dd { margin: 0 0 .4rem; }
"""
_USAGE = "Hover over a point for its settings. Click a name to hide it, or double-click to see it alone. Drag to zoom."
_GLOSSARY = {
    "recall@k": "The share of each query's true k nearest neighbours that a search returns.",
    "beam": "How wide a search is: the candidates that a graph's search keeps, or the clusters that ScaNN and LoRANN "
    "look in. A wider one is slower and finds more.",
    "queries/s at a recall": "Queries a second, interpolated between the two nearest beams. An index whose narrowest "
    "beam is already above that recall is shown there, with the recall in brackets. ± is half the repeats' range.",
    "navindex's speed": "The first navindex entry's speed over this row's: above 1, navindex is faster.",
    "navindex's build time": "The first navindex entry's build time over this row's: above 1, navindex is slower.",
    "best recall": "The highest recall measured. Beams stop widening once it passes 0.995.",
    "navigable": "A graph is navigable if, for every two rows s and t, some edge of s leads closer to t. A search that "
    "always steps closer then finds every stored row. A pair with no such edge is a violation.",
    "rows not found": "Stored rows that a search for the row itself misses: for navindex at a beam of 1, for another "
    "index at the beam that gives it the lowest target recall.",
    "dead-end pairs": "The share of pairs (s, t) that are violations, over all s and a sample of t.",
}


def write_report(results: Record, out: Path) -> None:
    """Write report.html, and beside it each dataset's plots of speed and of size as SVG files."""
    datasets = results["datasets"]
    parts: list[str] = []
    if len(datasets) > 1:
        parts += _opening(overall_answer(results), overview(results))
    for number, dataset in enumerate(datasets, 1):
        plots = charts(dataset, results["plan"])
        if len(datasets) > 1:
            parts.append(_each("h2", [f"{number}. {dataset['name']}"]))
        parts += _dataset(dataset, results["plan"], plots)
        for chart in plots:
            if chart.name.startswith(("speed", "size")):
                write_svg(chart, out / f"{number}-{chart.name}.svg")
    terms = "".join(_each("dt", [term]) + _each("dd", [meaning]) for term, meaning in _GLOSSARY.items())
    parts.append(f"<h2>What do the terms mean?</h2><dl>{terms}</dl>")
    parts.append(f"<h2>Where was this measured?</h2><p>{escape(_setting(results))}</p>")
    (out / "report.html").write_text(_page("\n".join(parts)), encoding="utf-8", errors="replace", newline="\n")


def _page(body: str) -> str:
    """The browser is told to run these scripts alone, and to fetch nothing."""
    code = scripts()
    digests = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in code]
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src {allowed}"
    elements = "".join(f"<script>{script}</script>" for script in code)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>navindex evaluation</title><style>{_STYLE}</style></head><body><h1>navindex evaluation</h1>
{body}
<noscript>The plots need JavaScript. The plots of speed and of size are also beside this file, as SVG.</noscript>
{elements}</body></html>
"""


def _opening(answer: str, chart: Chart | None) -> Iterator[str]:
    yield f'<p class="answer">{escape(answer)}</p>'
    if chart:
        yield _figure(chart, _USAGE if chart.kind == "lines" else "")


def _dataset(dataset: Record, plan: Record, plots: list[Chart]) -> Iterator[str]:
    yield from _opening(dataset_answer(dataset, plan), plots[0] if plots else None)
    yield f'<p class="quiet">{escape(" ".join([f"The data: {describe(dataset)}.", *dataset["notes"]]))}</p>'
    yield _list(left_out(dataset))
    all_tables = tables(dataset, plan)
    for topic in Topic:
        figures = "".join(_figure(chart) for chart in plots[1:] if chart.topic is topic)
        content = _list(findings(dataset, plan, topic))
        content += "".join(_table(table) for table in all_tables if table.topic is topic)
        if content or figures:
            yield f'<h3>{topic.value}</h3>{content}<div class="plots">{figures}</div>'


def _figure(chart: Chart, usage: str = "") -> str:
    caption = escape(f"{chart.caption} {usage}".strip())
    return f"<figure><h4>{escape(chart.title)}</h4>{plot_element(chart)}<figcaption>{caption}</figcaption></figure>"


def _list(sentences: list[str]) -> str:
    return f"<ul>{_each('li', sentences)}</ul>" if sentences else ""


def _setting(results: Record) -> str:
    hardware = results["hardware"]
    features = ", ".join([*hardware["features"], *(f"{k}={v}" for k, v in hardware["forced_target"].items())])
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    return (
        f"{results['started'][:10]}. {hardware['processor']} ({features}), {hardware['cores']} cores, "
        f"{hardware['system']}. {versions}. {describe_blas(hardware['blas'])} "
        f"Timing repeats: {results['plan']['repeats']}, interleaved."
    )


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(table: Table) -> str:
    rows = "".join(
        ('<tr class="ours">' if row[0].startswith("navindex") else "<tr>") + _each("td", row) + "</tr>"
        for row in table.rows
    )
    head = f"<thead><tr>{_each('th', table.header)}</tr></thead>"
    return f'<h4>{escape(table.title)}</h4><div class="scroll"><table>{head}<tbody>{rows}</tbody></table></div>'
