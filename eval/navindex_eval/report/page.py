"""report.html: one file, with nothing to fetch."""

import base64
import hashlib
import re
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

from navindex_eval.blas import describe_blas
from navindex_eval.report.cells import Table, Topic
from navindex_eval.report.charts import Chart
from navindex_eval.report.interactive import plot_element, scripts
from navindex_eval.report.picture import write_svg
from navindex_eval.report.section import Section, dataset_section, describe, left_out, overall_section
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
.warning { margin: .5rem 0; padding: .4rem .8rem; border-left: 4px solid #b00020; background: #fdeef0; }
h4 a { margin-left: .6rem; font-size: .87rem; font-weight: 400; } .note { margin: .3rem 0; font-size: .87rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e6e8eb; overflow-wrap: normal; }
th { vertical-align: bottom; max-width: 9rem; } td { white-space: nowrap; }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere; min-width: 9rem; }
tr.ours { background: #fdf1e7; }
dt { font-weight: 600; } dd { margin: 0 0 .4rem; }
"""
_USAGE = (
    "Hover over a point for its settings. Click a name to hide it, or double-click to see it alone. Drag to zoom. "
    "The camera saves a plot as SVG."
)
_TERMS = {
    "recall@k": "The share of each query's true k nearest neighbours that a search returns.",
    "navigable": "A graph is navigable if, for every two rows s and t, some edge of s leads closer to t. A search that "
    "always steps closer then finds every stored row. A pair with no such edge is a violation.",
    "dead-end pairs": "The share of pairs (s, t) that are violations, over all s and a sample of t.",
}
_GRAPH_TERMS = {
    "α": "In an α-navigable graph, that edge leads more than α times closer to t. It applies to true distances, not to "
    "squared ones.",
    "degree": "The number of edges that leave a row.",
    "lower bound": "A degree that the row has at least, in every α-navigable graph: the linear relaxation of its set "
    "cover on up to 1,024 hard targets, rounded up.",
    "greedy search": "It steps to the neighbour that is nearest the query, for as long as that one is nearer.",
    "beam search": "It keeps the best rows seen, as many as the beam, and ends when it has followed all their edges.",
    "distances": "The number of rows whose distance to the query a search computes. Each counts once.",
    "peak MB": "The largest rise in resident memory during the build.",
}
_INDEX_TERMS = {
    "beam": "How wide a search is: the candidates that a graph's search keeps, or the clusters that ScaNN and LoRANN "
    "look in. A wider one is slower and finds more.",
    "queries/s at a recall": "Queries a second, interpolated between the two nearest beams. An index whose narrowest "
    "beam is already above that recall is shown there, with the recall in brackets. ± is half the repeats' range.",
    "recall=": "navindex can be asked for a recall in place of a beam, as its default search is. It then chooses its "
    "own effort, and may scan. At a recall, the faster of that search and the beams counts.",
    "speed / navindex's": "This row's speed over that of the first navindex entry, for searches and builds alike. "
    "Above 1, this row is faster.",
    "best recall": "The highest recall measured. Beams stop widening once it passes 0.995.",
    "rows not found": "Stored rows that a search for the row itself misses: for navindex at a beam of 1, for another "
    "index at the beam that gives it the lowest target recall.",
}


def write_report(results: Record, out: Path) -> None:
    """Write report.html, and beside it each dataset's main plots as SVG files."""
    datasets = results["datasets"]
    graphs_only = results["plan"]["graphs_only"]
    parts: list[str] = []
    if len(datasets) > 1:
        overall = overall_section(results)
        parts += [*_opening(overall, "all"), *(_table(table, "all") for table in overall.tables)]
    for number, dataset in enumerate(datasets, 1):
        section = dataset_section(dataset, results["plan"])
        if len(datasets) > 1:
            parts.append(_each("h2", [f"{number}. {dataset['name']}"]))
        parts += _dataset(dataset, section, str(number))
        for chart in section.charts:
            if chart.name.startswith(("degree-", "distances") if graphs_only else ("speed", "size")):
                write_svg(chart, out / f"{number}-{chart.name}.svg")
    glossary = _TERMS | (_GRAPH_TERMS if graphs_only else _INDEX_TERMS)
    terms = "".join(_each("dt", [term]) + _each("dd", [meaning]) for term, meaning in glossary.items())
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
<noscript>The plots need JavaScript. The main ones are also beside this file, as SVG.</noscript>
{elements}</body></html>
"""


def _opening(section: Section, prefix: str) -> Iterator[str]:
    """`prefix` begins the names of the files that a reader saves."""
    yield f'<p class="answer">{escape(section.answer)}</p>'
    yield from (f'<p class="warning">{escape(warning)}</p>' for warning in section.warnings)
    for chart in section.charts[:1]:
        yield _figure(chart, prefix, _USAGE if chart.kind == "lines" else "The camera saves a plot as SVG.")


def _dataset(dataset: Record, section: Section, prefix: str) -> Iterator[str]:
    yield from _opening(section, prefix)
    yield f'<p class="quiet">{escape(" ".join([f"The data: {describe(dataset)}.", *dataset["notes"]]))}</p>'
    yield _list(left_out(dataset))
    for topic in Topic:
        figures = "".join(_figure(chart, prefix) for chart in section.charts[1:] if chart.topic is topic)
        content = _list(section.findings.get(topic, []))
        content += "".join(_table(table, prefix) for table in section.tables if table.topic is topic)
        if content or figures:
            yield f'<h3>{topic.value}</h3>{content}<div class="plots">{figures}</div>'


def _figure(chart: Chart, prefix: str, usage: str = "") -> str:
    plot = plot_element(chart, f"{prefix}-{chart.name}")
    caption = escape(f"{chart.caption} {usage}".strip())
    return f"<figure><h4>{escape(chart.title)}</h4>{plot}<figcaption>{caption}</figcaption></figure>"


def _list(sentences: list[str]) -> str:
    return f"<ul>{_each('li', sentences)}</ul>" if sentences else ""


def _setting(results: Record) -> str:
    hardware = results["hardware"]
    features = ", ".join([*hardware["features"], *(f"{k}={v}" for k, v in hardware["forced_target"].items())])
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    return (
        f"{results['started'][:10]}. {hardware['processor']} ({features}), {hardware['cores']} cores, "
        f"{hardware['system']}. {versions}. {describe_blas(hardware['blas'])} "
        + ("" if results["plan"]["graphs_only"] else f"Timing repeats: {results['plan']['repeats']}, interleaved.")
    )


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _cells(row: list[str]) -> str:
    """A long label breaks between its settings."""
    label = re.sub("[:,]", r"\g<0><wbr>", escape(row[0]))
    return f"<td>{label}</td>{_each('td', row[1:])}"


def _table(table: Table, prefix: str) -> str:
    rows = "".join(
        ('<tr class="ours">' if row[0].startswith("navindex") else "<tr>") + _cells(row) + "</tr>" for row in table.rows
    )
    head = f"<thead><tr>{_each('th', table.header)}</tr></thead>"
    # Without the byte-order mark, Excel reads UTF-8 in the system's code page.
    data = base64.b64encode(table.as_csv().encode("utf-8-sig", "replace")).decode()
    name = "-".join([prefix, *re.findall("[a-z0-9]+", table.title.lower())])
    link = f'<a download="{name}.csv" href="data:text/csv;base64,{data}">Save as CSV</a>'
    caption = f'<p class="quiet note">{escape(table.caption)}</p>' if table.caption else ""
    body = f'<div class="scroll"><table>{head}<tbody>{rows}</tbody></table></div>'
    return f"<h4>{escape(table.title)} {link}</h4>{body}{caption}"
