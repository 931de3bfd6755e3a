from importlib.util import find_spec

import numpy as np
import pytest

import navindex
import oracle
from navindex.formats import read_vectors
from navindex.spaces.space import Space
from navindex_eval import structure
from navindex_eval.bench import Bench
from navindex_eval.contestants.roster import FAMILIES, choose_entrants
from navindex_eval.datasets.dataset import Source, prepare
from navindex_eval.datasets.sources import SourceOptions, open_source


@pytest.fixture(autouse=True)
def thread_limits_are_restored():
    from threadpoolctl import threadpool_limits

    with threadpool_limits():
        yield


def quick_only_for_the_usual_ones(texts):
    usual = ("navindex", "faiss-flat", "faiss-hnsw", "hnswlib")
    return [text if text.startswith(usual) else pytest.param(text, marks=pytest.mark.slow) for text in texts]


def built(text, dataset, folder):
    family = FAMILIES[text.partition(":")[0]]
    if family.extra == "more-peers" and not find_spec(family.module):
        pytest.skip(f"{family.module} is not installed")
    if dataset.learn is not None:
        np.save(folder / "learn.npy", dataset.learn)
    np.save(folder / "rows.npy", dataset.rows)
    np.save(folder / "queries.npy", dataset.queries)
    bench = Bench(*choose_entrants([text]), dataset.metric, folder)
    bench.get_ready()
    bench.build(1)  # On busy cores, the OpenMP threads of some peers spin for far longer than they work.
    return bench


@pytest.fixture(scope="module")
def siftsmall(shared_data):
    return prepare(open_source(str(shared_data / "siftsmall"), SourceOptions({})), 10, 100)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_recall_on_siftsmall_equals_a_naive_count(siftsmall, shared_data, tmp_path, family):
    found = built(family, siftsmall, tmp_path).search(10, 10, 1)
    distances = np.sqrt(oracle.scores(siftsmall.rows, siftsmall.queries))
    tenth = read_vectors(shared_data / "siftsmall/siftsmall_groundtruth.ivecs")[:, 9]
    hits = sum(distances[q, row] <= distances[q, tenth[q]] for q in range(100) for row in set(found[q]) - {-1})
    assert siftsmall.truth.recall(found) == hits / 1000
    assert hits == 1000 if family == "faiss-flat" else hits > 500


@pytest.mark.parametrize("metric", ["l2", *(pytest.param(name, marks=pytest.mark.slow) for name in ("cosine", "ip"))])
@pytest.mark.parametrize("family", quick_only_for_the_usual_ones(FAMILIES))
def test_each_contestant_answers_in_each_metric_and_again_after_loading(tmp_path, family, metric):
    rows = oracle.gaussian(400, 12) * np.random.default_rng(0).uniform(1, 2, (400, 1)).astype("f4")
    queries = oracle.gaussian(30, 12, 1)
    bench = built(family, prepare(Source("x", rows, queries, metric=metric), 5, 30), tmp_path)
    found = bench.search(5, 200, 1)
    assert oracle.recall(rows, queries, found, metric) > 0.9
    assert bench.save(tmp_path / "saved") > 400 * 12
    bench.get_ready()
    bench.load(tmp_path / "saved")
    np.testing.assert_array_equal(bench.search(5, 200, 2), found)


@pytest.mark.parametrize(
    "text",
    quick_only_for_the_usual_ones(["navindex", "faiss-hnsw:M=4", "faiss-nsg:R=8", "faiss-pipnn:R=8", "hnswlib:M=4"]),
)
def test_a_graph_is_read_in_the_rows_order_and_its_violations_match_a_naive_count(tmp_path, text):
    rows = oracle.gaussian(structure.SAMPLED_TARGETS, 8)
    dataset = prepare(Source("x", rows, rows[:5]), 5, 5)
    graph = built(text, dataset, tmp_path).graph()
    distances = oracle.scores(rows, rows)
    assert distances[np.repeat(np.arange(len(rows)), graph.degrees), graph.indices].mean() < 0.5 * distances.mean()
    count = structure.violation_figures(Space.of_rows(rows), graph, 1.0, np.arange(len(rows)))["count"]
    assert count == oracle.vector_violations(rows, graph)
    assert (count == 0) == (text == "navindex")


@pytest.mark.parametrize("text", ["navindex", "hnswlib:M=3"])
def test_rows_not_found_match_a_naive_count_and_a_copy_counts_as_found(tmp_path, text):
    rows = np.tile(oracle.gaussian(300, 16), (2, 1))
    bench = built(text, prepare(Source("x", rows, rows), 1, 600), tmp_path)
    missed = np.count_nonzero(bench.search(1, 1, 1)[:, 0] % 300 != np.arange(600) % 300)
    assert bench.count_not_found(1, 2, 1) == missed
    assert (missed == 0) == (text == "navindex")


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_one_query_a_call_gets_the_answers_of_a_batch(tmp_path, family):
    rows = oracle.gaussian(400, 12)
    found = [built(family, prepare(Source("x", rows, rows), 3, count), tmp_path).search(3, 200, 1) for count in (1, 2)]
    assert found[0].shape == (1, 3) and found[0][0, 0] == found[1][0, 0] == 0


@pytest.mark.slow
def test_navindex_is_calibrated_on_the_learn_queries(tmp_path):
    rows = oracle.gaussian(3000, 16)
    learn = oracle.gaussian(300, 16, 1) + 3
    built("navindex", prepare(Source("x", rows, learn, learn=learn), 10, 5), tmp_path).save(tmp_path / "saved")
    plain = navindex.NavigableIndex(16)
    plain.add(rows)
    plain.build()
    calibrated = navindex.NavigableIndex(16)
    calibrated.add(rows)
    calibrated.calibrate(learn)
    calibrated.build()
    indexes = (navindex.load(tmp_path / "saved"), calibrated, plain)
    beams = [[index.beam_for(k) for k in (1, 10, 100)] for index in indexes]  # So few rows are scanned by default.
    assert beams[0] == beams[1] != beams[2]


def test_lorann_trained_on_the_learn_queries_finds_more(tmp_path):
    # The queries lie along the rows' narrowest axes, which LoRANN drops unless it is told.
    rows = oracle.gaussian(1000, 128) * np.repeat(np.float32([3, 1]), 64)
    queries = oracle.gaussian(1050, 128, 1) * np.repeat(np.float32([0, 1]), [112, 16])
    recalls = []
    for learn in (None, queries[50:]):
        dataset = prepare(Source("x", rows, queries, metric="ip", learn=learn), 10, 50)
        found = built("lorann:axes=64,clusters=8,rerank=2", dataset, tmp_path).search(10, 8, 1)
        recalls.append(oracle.recall(rows, queries[:50], found, "ip"))
    assert recalls[0] < 0.5 and recalls[1] > 0.9


@pytest.mark.parametrize("metric", ["l2", "ip"])
@pytest.mark.parametrize("family", [name for name, family in FAMILIES.items() if "centre" in family.defaults])
def test_centred_rows_give_the_same_neighbours(tmp_path, family, metric):
    rows = oracle.gaussian(400, 12) + 2
    queries = oracle.gaussian(30, 12, 1) + (2 if metric == "l2" else 0)
    bench = built(f"{family}:centre=true", prepare(Source("x", rows, queries, metric=metric), 5, 30), tmp_path)
    assert oracle.recall(rows, queries, bench.search(5, 200, 1), metric) > 0.9


@pytest.mark.slow
def test_centring_rescues_a_graph_by_inner_product_on_rows_far_from_the_origin(tmp_path):
    rows = oracle.gaussian(1000, 16) + 20
    queries = oracle.gaussian(50, 16, 1)
    dataset = prepare(Source("x", rows, queries, metric="ip"), 10, 50)
    plain, centred = (
        oracle.recall(rows, queries, built(text, dataset, tmp_path).search(10, 50, 1), "ip")
        for text in ("hnswlib", "hnswlib:centre=true")
    )
    assert plain < 0.7 and centred > 0.95


def test_contestants_are_chosen_by_text():
    def labels(*args, **options):
        return [entrant.label for entrant in choose_entrants(*args, **options)]

    assert labels(["hnswlib:M=16/32,ef_construction=200", "hnswlib"]) == ["hnswlib", "hnswlib:M=32"]
    assert labels(["navindex", "navindex:certify=False/reachable"], alphas=[1, 1.2]) == [
        "navindex",
        "navindex:alpha=1.2",
        "navindex:certify=false",
        "navindex:certify=reachable",
    ]
    assert labels(["faiss-hnsw:efSearch=64", "hnswlib:beam=5/9,M=8", "navindex:recall=1", "navindex:beam=1"]) == [
        "faiss-hnsw:efSearch=64",
        "hnswlib:M=8,ef=5",
        "hnswlib:M=8,ef=9",
        "navindex:recall=1.0",
        "navindex:beam=1",
    ]
    wide = labels(None, wide=True)
    assert {"navindex:method=lazy", "faiss-nsg:R=64", "symphonyqg:max_degree=64,nbits=8"} < set(wide)
    assert labels(wide) == wide


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("annoy", "one of 'navindex'"),
        ("hnswlib:m=3", "it has M, ef_construction"),
        ("hnswlib:M=many", "M must be a number"),
        ("faiss-flat:beam=5", "it has none"),
        ("faiss-hnsw:efSearch=0", "at least 1"),
        ("hnswlib:recall=0.9", "no setting 'recall'"),
        ("navindex:recall=0", "above 0"),
        ("navindex:recall=0.9,beam=5", "twice"),
        ("scann:threshold=2", "below 1"),
        ("navindex:alpha=0.5", "at least 1"),
        ("navindex:certify=some", "one of 'true', 'reachable'"),
        ("navindex:method=magic", "one of 'hybrid'"),
        ("navindex:precision=4", "32, 16 or 8"),
    ],
)
def test_a_bad_contestant_is_refused_before_any_work(text, message):
    with pytest.raises(ValueError, match=message):
        choose_entrants([text])
