"""The rows and the stored things that pin a release.

`python tests/released_samples.py FOLDER`, run with that release installed, writes a sample of every kind of thing that
users store, and the answers that each gave. The tests only read them.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

D, BUILT, WAITING, REMOVED = 24, 300, 20, [0, 50, 310]


def vectors(first, count):
    """By whole-number arithmetic, which no release of NumPy changes."""
    row = np.arange(first + 1, first + count + 1)[:, None]
    axis = np.arange(1, D + 1)
    return ((row * row * axis * axis * 7919 + row * axis**3 * 104_729) % 10_007 / 1024 - 4).astype(np.float32)


ROWS = vectors(0, BUILT + WAITING)
QUERIES = vectors(1000, 20)
LIVE = np.delete(np.arange(len(ROWS)), REMOVED)


def embedding():
    from langchain_core.embeddings import Embeddings

    class ByNumber(Embeddings):
        def embed_documents(self, texts):
            return [self.embed_query(text) for text in texts]

        def embed_query(self, text):
            return vectors(int(text.split()[-1]), 1)[0].tolist()

    return ByNumber()


def index_answers(index):
    efforts = {"default": {}, "exact": {"exact": True}, "beam": {"beam": 64}, "filter": {"allow": range(0, 300, 2)}}
    return {name: index.search(QUERIES, 5, **effort) for name, effort in efforts.items()}


def faiss_answers(index):
    return {"default": index.search(QUERIES, 5)}


def store_answers(store):
    hits = [store.similarity_search_with_score(f"query {number}", 5) for number in range(1000, 1020)]
    scores = np.array([[score for _, score in found] for found in hits], np.float32)
    return {"default": (scores, np.array([[document.metadata["row"] for document, _ in found] for found in hits]))}


def nearly_whole_rows():
    """Whole numbers, then row 5 again with a 0 replaced by a value that centring rounds away."""
    rows = np.floor(vectors(0, 151) * 20 + 80)
    rows[5, 0] = 0
    rows[150] = rows[5]
    rows[150, 0] = 6e-17
    return rows


def transformer_answers(transformer):
    graph = transformer.transform(QUERIES)
    return {"default": (graph.data.reshape(len(QUERIES), -1), graph.indices.reshape(len(QUERIES), -1))}


def label_of(identifier):
    return f"é{identifier}@example.org"


def lived_in(metric, **options):
    """With sample queries, rows outside the graph, and removed rows inside and outside it."""
    import navindex

    index = navindex.NavigableIndex(D, metric, **options)
    index.add(ROWS[:BUILT])
    index.build()
    index.calibrate(vectors(2000, 60))
    index.add(ROWS[BUILT:])
    index.remove(REMOVED)
    return index


INDEXES = {
    "labels": ("l2", {}),
    "8-bits": ("l2", {"precision": 8}),
    "reachable": ("cosine", {"certify": "reachable"}),
    "greedy": ("l2", {"method": "greedy"}),
}


def write_indexes(folder, answers):
    import navindex
    from navindex.index.internals import set_labels

    for name, (metric, options) in INDEXES.items():
        index = lived_in(metric, **options)
        if name == "labels":
            set_labels(index, list(map(label_of, range(len(ROWS)))))
        index.save(folder / f"{name}.navindex")
        answers[name] = index_answers(index) | {"stored": (index.reconstruct(LIVE), index.ids)}

    index = lived_in("ip")
    graph = navindex.build_graph(ROWS[:40])
    (folder / "objects.pickle").write_bytes(pickle.dumps((index, graph, navindex.verify(ROWS[:40], graph))))
    answers["pickle"] = index_answers(index)


def write_adapters(folder, answers):
    from navindex_adapters import faiss
    from navindex_adapters.dask import ShardedIndex
    from navindex_adapters.langchain import NavigableVectorStore
    from navindex_adapters.sklearn import NavigableTransformer

    flat = faiss.IndexIDMap2(faiss.IndexFlatL2(D, recall=0.99))
    flat.add_with_ids(ROWS, np.arange(len(ROWS)))
    faiss.serialize_index(flat)  # This builds the graph, which then holds the removed rows.
    flat.remove_ids(np.array(REMOVED))
    faiss.write_index(flat, folder / "trailer.faiss")
    (folder / "faiss.pickle").write_bytes(pickle.dumps(flat))
    answers["faiss"] = faiss_answers(flat)

    store = NavigableVectorStore(embedding(), metric="cosine", recall=0.99, certify="reachable", precision=16)
    rows = range(len(ROWS))
    store.add_texts([f"té {row}" for row in rows], [{"row": row} for row in rows], ids=list(map(str, rows)))
    store.delete(list(map(str, REMOVED)))
    store.save_local(folder)
    answers["store"] = store_answers(store)

    transformer = NavigableTransformer(recall=0.99).fit(ROWS)
    (folder / "transformer.pickle").write_bytes(pickle.dumps(transformer))
    answers["transformer"] = transformer_answers(transformer)

    with ShardedIndex.create(ROWS[:BUILT], folder / "shards", shards=2, precision=16) as sharded:
        sharded.add(ROWS[BUILT:])
        sharded.remove(REMOVED)
        answers["shards"] = index_answers(sharded)


def write_rounded_journals(folder, answers):
    """Far rows that come a few at a time open new rounding centres, each time that the journals are read."""
    from navindex_adapters.dask import ShardedIndex

    with ShardedIndex.create(ROWS[:100], folder / "shards-8-bits", shards=1, precision=8) as sharded:
        for rows in (ROWS[100:101] + 90, ROWS[101:103] + 90, ROWS[[103] * 4] - 90, ROWS[104:106] - 90):
            sharded.add(rows)
        answers["shards-8-bits"] = {"stored": (sharded.reconstruct(range(109)), np.arange(109))}


def write(folder):
    answers = {}
    write_indexes(folder, answers)
    write_adapters(folder, answers)
    write_rounded_journals(folder, answers)
    arrays = {
        f"{kind}.{effort}.{part}": array
        for kind, efforts in answers.items()
        for effort, pair in efforts.items()
        for part, array in zip("DI", pair, strict=True)
    }
    np.savez_compressed(folder / "answers.npz", **arrays)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
