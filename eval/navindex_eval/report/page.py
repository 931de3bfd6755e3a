"""report.html: one file, with no script and nothing to fetch."""

from collections.abc import Iterable
from html import escape
from pathlib import Path

from navindex_eval.report.plots import plots
from navindex_eval.report.tables import Table, describe, findings, tables
from navindex_eval.summary import Record

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>navindex evaluation</title><style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff; max-width: 1200px; margin: auto;
       padding: 1rem 1.5rem 3rem; overflow-wrap: anywhere; }
h2 { margin: 2.5rem 0 0; padding-top: 1rem; border-top: 1px solid #d5d9de; }
h3 { margin: 1.5rem 0 .3rem; font-size: 1rem; }
.quiet, figcaption { color: #59636e; } figcaption { font-size: .87rem; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); gap: 0 2rem; }
figure { margin: 0; } svg { width: 100%; height: auto; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e6e8eb; }
th:first-child, td:first-child { text-align: left; } tr.ours { background: #fdf1e7; }
dt { font-weight: 600; } dd { margin: 0 0 .4rem; }
</style></head><body><h1>navindex evaluation</h1>
"""
_GLOSSARY = {
    "q/s at a recall": "Queries per second, interpolated between the two nearest beams. An index whose narrowest beam "
    "is already above that recall is shown there, with the recall in brackets. ± is half the range of the repeats.",
    "navindex is": "The first navindex entry's speed over this row's: above 1, navindex is faster.",
    "navindex's time": "The first navindex entry's build time over this row's: above 1, navindex is slower.",
    "top": "The highest recall measured. A sweep stops once it passes 0.995.",
    "not found": "Stored rows that a search for the row itself misses: for navindex at a beam of 1, for a peer at the "
    "beam that gives it the lowest target recall.",
    "violating": "The share of pairs (s, t) for which no edge of s leads closer to t, over all s and a sample of t.",
}


def write_report(results: Record, out: Path) -> None:
    """Write report.html, and beside it each dataset's speed plots as SVG files."""
    parts = [_HEAD, f'<p class="quiet">{escape(_setting(results))}</p>']
    for number, dataset in enumerate(results["datasets"], 1):
        parts += [
            f"<h2>{escape(dataset['name'])}</h2>",
            f'<p class="quiet">{escape(" ".join([describe(dataset) + ".", *dataset["notes"]]))}</p>',
            f'<ul>{_each("li", findings(dataset, results["plan"]))}</ul><div class="plots">',
        ]
        for plot in plots(dataset, results["plan"]):
            caption = f"<figcaption>{escape(plot.caption)}</figcaption>"
            parts.append(f"<figure><h3>{escape(plot.title)}</h3>{plot.svg}{caption}</figure>")
            if plot.name.startswith("speed"):
                (out / f"{number}-{plot.name}.svg").write_text(plot.svg, encoding="utf-8")
        parts += ["</div>", *map(_table, tables(dataset, results["plan"]))]
    terms = "".join(_each("dt", [term]) + _each("dd", [meaning]) for term, meaning in _GLOSSARY.items())
    parts.append(f"<h2>Reading the tables</h2><dl>{terms}</dl></body></html>\n")
    (out / "report.html").write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _setting(results: Record) -> str:
    hardware = results["hardware"]
    features = ", ".join([*hardware["features"], *(f"{k}={v}" for k, v in hardware["forced_target"].items())])
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    return (
        f"{results['started'][:10]}. {hardware['processor']} ({features}), {hardware['cores']} cores, "
        f"{hardware['system']}. {versions}. Timing repeats: {results['plan']['repeats']}, interleaved."
    )


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(table: Table) -> str:
    rows = "".join(
        ('<tr class="ours">' if row[0].startswith("navindex") else "<tr>") + _each("td", row) + "</tr>"
        for row in table.rows
    )
    head = f"<thead><tr>{_each('th', table.header)}</tr></thead>"
    return f'<h3>{escape(table.title)}</h3><div class="scroll"><table>{head}<tbody>{rows}</tbody></table></div>'
