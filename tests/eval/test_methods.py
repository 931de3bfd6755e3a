import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import navindex
import oracle
from navindex.builders.catalog import CATALOG
from navindex.methods import METHODS
from navindex_eval import graph_contest
from navindex_eval.cli import main
from navindex_eval.graph_search import GraphSearch
from navindex_eval.report.cells import Table, Topic, number, with_spread
from navindex_eval.report.section import dataset_section, overall_section
from navindex_eval.worker import TIMED_OUT, ContestantError

ROWS = oracle.gaussian(40, 4)
QUERIES = oracle.gaussian(20, 4, 1)
BRIEF = ["--build-threads", "1", "--bound-rows", "3", "-k", "3"]


def results_in(folder):
    return json.loads((folder / "results.json").read_text())


def entries_in(folder):
    return {entry["label"]: entry for entry in results_in(folder)["datasets"][0]["contestants"]}


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    np.savez(file := tmp_path_factory.mktemp("data") / "cloud.npz", train=ROWS, test=QUERIES)
    return str(file)


@pytest.fixture
def compare(cloud, in_process, tmp_path):
    def run(options, dataset=cloud):
        with in_process():
            return main(["methods", dataset, "--out", str(tmp_path), *BRIEF, *options.split()])

    return run


@pytest.fixture(scope="module")
def table(cloud, in_process, tmp_path_factory):
    out = tmp_path_factory.mktemp("methods")
    options = ["--alpha", "1.5", "1", "-m", *METHODS, "hnswlib:M=2"]
    with in_process():
        assert main(["methods", cloud, "--out", str(out), *BRIEF, *options]) == 0
    return out


@given(st.integers(0, 1000), st.integers(0, 4), st.integers(1, 4), st.integers(1, 12), st.sampled_from([0, 1000]))
def test_the_compiled_searches_are_the_public_ones_on_any_graph(seed, degree, k, beam, offset):
    rows = oracle.gaussian(25, 3, seed) + np.float32(offset)
    queries = oracle.gaussian(3, 3, seed + 1) + np.float32(offset)
    graph = navindex.Graph.from_lists(np.random.default_rng(seed).integers(25, size=(25, degree)))
    search = GraphSearch(rows, queries)
    found, count = search.search(graph, k, beam)
    asked = []
    for distances, hits, end in zip(oracle.scores(rows, queries), found, search.worst_dead_ends(graph), strict=True):

        def distance(node, distances=distances):
            asked.append(node)
            return distances[node]

        nodes = navindex.beam_search(graph, distance, k, beam, search.start)[1].tolist()
        assert hits.tolist() == nodes + [-1] * (k - len(nodes))
        ends = [navindex.greedy_search(graph, distances, start)[-1] for start in range(25)]
        assert end == max(ends, key=distances.__getitem__)
    assert count == len(asked) / 3


@pytest.mark.parametrize("method", METHODS)
def test_a_row_has_the_figures_of_build_graph_and_greedy_search(table, method):
    entry = entries_in(table)[f"{method} at α = 1.5"]
    graph = navindex.build_graph(ROWS, alpha=1.5, method=method)
    assert entry["degrees"]["histogram"] == np.bincount(graph.degrees).tolist()
    assert (entry["violations"]["count"], entry["violations"]["pairs"]) == (0, 40 * 39)
    start = int(np.argmin(oracle.scores(ROWS, ROWS.mean(axis=0)[None])))
    distances = np.sqrt(oracle.scores(ROWS, QUERIES))
    ratios = np.array([row[navindex.greedy_search(graph, row, start)[-1]] / row.min() for row in distances])
    greedy = entry["greedy"]
    assert greedy["recall"] == np.mean(ratios == 1) and greedy["worst_ratio"] == pytest.approx(ratios.max())
    assert greedy["worst_ratio"] <= greedy["worst_ratio_any_start"] < 5


def test_the_bound_is_under_the_optimum_and_a_peer_has_dead_ends(table):
    entries = entries_in(table)
    bounds = results_in(table)["datasets"][0]["lower_bounds"]
    assert [bound["alpha"] for bound in bounds] == [1, 1.5]
    for bound in bounds:
        assert bound["mean"] == navindex.degree_lower_bound(ROWS, bound["sources"], alpha=bound["alpha"]).mean()
        assert bound["mean"] <= entries[f"optimal at α = {bound['alpha']:g}"]["degrees"]["sampled_mean"]
    assert entries["hnswlib:M=2"]["violations"]["share"] > 0


def test_the_report_opens_with_degree_and_each_method_has_its_name_and_colour(table):
    results = results_in(table)
    section = dataset_section(results["datasets"][0], results["plan"])
    least = entries_in(table)["optimal at α = 1"]["degrees"]["mean"]
    assert f"mean degree of {least:.2f}" in section.answer
    assert section.charts[0].name == "degree-alpha" and section.tables[0].topic is Topic.DEGREE
    for chart in section.charts:
        colours = {series.label: series.colour for series in chart.series}
        assert set(METHODS) <= colours.keys() and len(set(colours.values())) == len(colours)
    assert {row[-1] for row in section.tables[1].rows} == {"-", "5.00"}
    results["datasets"] *= 2
    overall = overall_section(results)
    assert "in 4 of 4 comparisons" in overall.answer
    assert dict(zip(overall.tables[0].header, overall.tables[0].rows[0], strict=True))["optimal"].value == least


def test_a_graph_with_a_violation_fails_the_run(compare, monkeypatch, capsys):
    ring = navindex.Graph.from_lists([[(node + 1) % 40] for node in range(40)])
    monkeypatch.setitem(CATALOG, "greedy", CATALOG["greedy"]._replace(build=lambda problem: ring))
    assert compare("-m greedy --no-bound") == 1
    assert f"NOT navigable: verify found {oracle.vector_violations(ROWS, ring):,} violations" in capsys.readouterr().out


def test_an_interrupted_run_reports_its_finished_graphs_and_keeps_them_for_another_list(
    compare, tmp_path, monkeypatch, capsys
):
    def press_ctrl_c(message):
        if message == "lazy at α = 1: building":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(graph_contest, "say", press_ctrl_c)
        assert compare("-m greedy lazy") == 130
    before = entries_in(tmp_path)["greedy at α = 1"]
    assert "the sparsest graph is that of greedy" in (tmp_path / "report.html").read_text(encoding="utf-8")
    capsys.readouterr()
    assert compare("-m slow-diskann greedy") == 0
    said = capsys.readouterr().err
    assert said.count(": building") == 1 and "bounding" not in said
    assert list(entries_in(tmp_path)) == ["slow-diskann at α = 1", "greedy at α = 1"]
    assert entries_in(tmp_path)["greedy at α = 1"] == before


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_copies_are_left_out_and_recall_is_under_the_datasets_metric(compare, tmp_path, metric):
    np.savez(file := tmp_path / "twice.npz", train=np.tile(ROWS, (2, 1)), test=QUERIES)
    assert compare(f"-m slow-diskann --metric {metric} --recall 1 --targets 7 --no-bound", str(file)) == 0
    [entry] = entries_in(tmp_path).values()
    graph = navindex.build_graph(ROWS, method="slow-diskann", metric=metric)
    assert entry["degrees"]["histogram"] == np.bincount(graph.degrees).tolist()
    assert entry["points"][-1]["recall"] == 1 and entry["violations"]["targets"] == 7


def test_a_method_that_times_out_is_not_tried_at_a_larger_alpha_and_the_others_go_on(compare, tmp_path, monkeypatch):
    def time_out(problem):
        raise ContestantError(TIMED_OUT, "build took more than 5 s")

    monkeypatch.setitem(CATALOG, "optimal", CATALOG["optimal"]._replace(build=time_out))
    assert compare("--alpha 1 1.1 --no-bound -m optimal slow-diskann") == 0
    assert [entry["status"] for entry in entries_in(tmp_path).values()] == ["timed out", "ok", "not tried", "ok"]


@pytest.mark.slow
def test_one_other_process_builds_the_graphs_and_is_replaced_after_a_failure(cloud, tmp_path):
    options = ["-m", "slow-diskann", "faiss-hnsw:codes=Nonsense", "hnswlib", "--alpha", "1", "2", "--no-bound"]
    assert main(["methods", cloud, "--out", str(tmp_path), *BRIEF, *options]) == 0
    assert [entry["status"] for entry in entries_in(tmp_path).values()] == ["ok", "failed", "ok", "ok"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-m magic", "one of 'hybrid'"),
        ("-m usearch", "one of 'hybrid'"),
        ("-m hnswlib:ef=5", "searched alike"),
        ("--alpha 0.9", "at least 1"),
    ],
)
def test_a_bad_choice_is_refused_before_any_work(compare, tmp_path, capsys, options, message):
    assert compare(options) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_csv_has_plain_numbers_and_no_text_that_a_spreadsheet_would_run():
    names = ["=1+1", "+1", "-1+2", "@SUM(A1)", "\t=1", " =1", "1e5", 'a,"b"\n=1']
    rows = [[name, number(-1234.5678, ",.1f"), with_spread([9, 10, 11], ".0f", 0.999), "-"] for name in names]
    text = Table(Topic.SPEED, "", ["index", "=x", "speed", "none"], rows).as_csv()
    header, *read = csv.reader(io.StringIO(text, newline=""), quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["index", "'=x", "speed", "speed: half range", "speed: recall", "none"]
    assert [row[0] for row in read] == [*(f"'{name}" for name in names[:-1]), names[-1]]
    assert read[0][1:] == [-1234.5678, 10, 0.1, 0.999, ""]
