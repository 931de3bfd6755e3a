"""Programs for clients that the test extra does not bring. `heavy_clients.py NAME real|exact|graph FOLDER` runs one.

Each needs a process of its own: these clients bind FAISS's names on import, and torch_utils patches classes for good.
"""

import os
import pickle
import sys

import numpy as np

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.standard_normal((300, 16), dtype=np.float32)
QUERIES = RANDOM.standard_normal((4, 16), dtype=np.float32)


def run_torch():
    import faiss
    import faiss.contrib.torch_utils
    import torch

    rows = torch.from_numpy(ROWS)
    queries = torch.from_numpy(QUERIES)
    flat = faiss.IndexFlatL2(16)
    flat.train(rows)
    flat.add(rows)
    mapped = faiss.index_factory(16, "IDMap2,Flat")
    mapped.add_with_ids(rows, torch.arange(300) * 2)
    outputs = (torch.empty(4, 3), torch.empty(4, 3, dtype=torch.int64))
    assert all(found is given for found, given in zip(flat.search(queries, 3, *outputs), outputs, strict=True))
    results = [
        *outputs,
        *faiss.knn(queries, rows, 3),
        flat.sa_decode(flat.sa_encode(queries)),
        flat.reconstruct_n(2, 3),
    ]

    def ask(index):
        yield from (*index.search(queries, 3), *index.search(QUERIES, 3), *index.range_search(queries, 16.0))
        yield from (index.assign(queries, 2), *index.search_and_reconstruct(queries, 2))
        yield from (index.reconstruct(4), index.reconstruct(4, np.empty(16, "f4")), index.reconstruct_batch([4]))

    results += [*ask(flat), *ask(mapped)]
    ivf = faiss.IndexIVFFlat(quantizer := faiss.IndexFlatL2(16), 16, 4)
    ivf.train(rows)
    ivf.add(rows)
    results += [*ivf.search(queries, 3), *quantizer.search(queries, 2)]
    results.append(faiss.rev_swig_ptr(faiss.contrib.torch_utils.swig_ptr_from_FloatTensor(rows), 5))
    yield [torch.is_tensor(result) for result in results]
    yield from results


def run_pytorch_metric_learning():
    import torch
    from pytorch_metric_learning.utils.accuracy_calculator import AccuracyCalculator
    from pytorch_metric_learning.utils.inference import FaissKNN, run_pca

    rows = torch.from_numpy(ROWS)
    yield list(AccuracyCalculator(k=10).get_accuracy(rows, rows[:, :3].argmax(dim=1)).values())
    neighbours = FaissKNN(reset_before=False, reset_after=False)
    neighbours.train(rows)
    neighbours.save("index")
    neighbours.load("index")
    yield from neighbours(torch.from_numpy(QUERIES), 5)
    yield run_pca(rows, 4)


def run_txtai():
    from txtai import Embeddings

    def embed(texts):
        return np.vstack([ROWS, QUERIES])[[int(text) for text in texts]]

    for options in ({}, {"faiss": {"components": "IVF4,Flat"}}, {"faiss": {"quantize": True}}, {"quantize": 1}):
        embeddings = Embeddings(method="external", transform=embed, backend="faiss", **options)
        embeddings.index([(number, str(number), None) for number in range(280)])
        embeddings.upsert([(number, str(number), None) for number in range(270, 300)])
        embeddings.delete([embeddings.search("300", 1)[0][0]])
        yield embeddings.batchsearch(["300", "301"], 5)
        embeddings.ann.save("index")
        embeddings.ann.load("index")
        yield embeddings.search("302", 5)


def run_sentence_transformers():
    from sentence_transformers.util.quantization import quantize_embeddings, semantic_search_faiss

    for precision in ("float32", "uint8", "ubinary"):
        for exact in (True, False):
            corpus = quantize_embeddings(ROWS, precision)
            hits, _ = semantic_search_faiss(
                QUERIES, corpus, corpus_precision=precision, calibration_embeddings=ROWS, top_k=3, exact=exact
            )
            yield [[(hit["corpus_id"], hit["score"]) for hit in found] for found in hits]


def run_haystack():
    from haystack import Document
    from haystack_integrations.document_stores.faiss import FAISSDocumentStore

    store = FAISSDocumentStore(embedding_dim=16)
    store.write_documents([Document(id=str(number), embedding=row.tolist()) for number, row in enumerate(ROWS)])
    store.delete_documents([store.search(QUERIES[0].tolist(), 1)[0].id])
    store.save("store")
    for each in (store, FAISSDocumentStore("store", embedding_dim=16)):
        yield [(int(found.id), found.score) for found in each.search(QUERIES[0].tolist(), 5)]


def run_mem0():
    from mem0.vector_stores.faiss import FAISS

    for strategy in ("euclidean", "cosine"):
        options = {"path": f"memories/{strategy}", "distance_strategy": strategy, "embedding_model_dims": 16}
        store = FAISS("notes", **options)
        store.insert(ROWS.tolist(), [{"odd": n % 2} for n in range(300)], [str(n) for n in range(300)])
        store.delete(store.search("", QUERIES[0].tolist(), 1)[0].id)
        for each in (store, FAISS("notes", **options)):
            yield [(int(found.id), found.score) for found in each.search("", QUERIES[0].tolist(), 5, {"odd": 1})]


def run_beir():
    import faiss
    from beir.retrieval.search.dense.faiss_index import FaissHNSWIndex, FaissIndex, FaissTrainIndex

    ids = list(range(1000, 1300))
    reduced = faiss.IndexPreTransform(faiss.PCAMatrix(16, 8), faiss.IndexFlatIP(8))
    for index in (
        FaissIndex.build(ids, ROWS),
        FaissTrainIndex.build(ids, ROWS, reduced),
        FaissHNSWIndex.build(ids, ROWS, faiss.IndexHNSWFlat(17, 8)),
    ):
        index.save("index")
        yield from index.search(QUERIES, 5)
        yield from type(index)(faiss.read_index("index"), ids).search(QUERIES, 5)


def run_patchcore():
    from patchcore.common import FaissNN, NearestNeighbourScorer

    scorer = NearestNeighbourScorer(3, FaissNN(False, 1))
    scorer.fit([ROWS])
    scorer.save(".")
    scorer.load(".")
    yield from scorer.predict([QUERIES])
    yield from scorer.nn_method.run(2, QUERIES, ROWS[:50])


if __name__ == "__main__":
    client, way, folder = sys.argv[1:]
    os.chdir(folder)
    os.environ.update(HF_HUB_OFFLINE="1", HAYSTACK_TELEMETRY_ENABLED="False", MEM0_TELEMETRY="False", MEM0_DIR=folder)
    if way != "real":
        import navindex_adapters.faiss

        navindex_adapters.faiss.install(1.0 if way == "graph" else None)
    seen = [np.array(np.asarray(each)) for each in globals()[f"run_{client}"]()]
    assert (sys.modules["faiss"].__name__ == "faiss") == (way == "real")
    with open("seen", "wb") as file:
        pickle.dump(seen, file)
