"""The rows, the stored things and the public surface that pin a release.

`python tests/released_samples.py FOLDER`, run with that release installed, writes them. The tests only read them.
"""

import argparse
import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np

PUBLIC_MODULES = (
    "navindex",
    "navindex.cli",
    "navindex.constructions",
    "navindex.formats",
    "navindex.methods",
    "navindex_adapters.ann_benchmarks",
    "navindex_adapters.dask",
    "navindex_adapters.faiss",
    "navindex_adapters.langchain",
    "navindex_adapters.sklearn",
)
PROGRAMS = {"navindex": "navindex.cli", "navindex-eval": "navindex_eval.cli"}
PUBLIC_SPECIALS = {"__len__", "__bool__", "__enter__", "__exit__", "__copy__"}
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


def parameters(function):
    """[name, kind, default] for each parameter; None stands for no default."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in listed]


def describe(value):
    return parameters(value) if callable(value) else None


def public_names():
    """Each public name with its parameters, the members of our classes included."""
    names = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            names[f"{module.__name__}:{name}"] = describe(value)
            ours = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("navindex")]
            for member in sorted({member for base in ours for member in vars(base)}):
                if not member.startswith("_") or member in PUBLIC_SPECIALS:
                    names[f"{module.__name__}:{name}.{member}"] = describe(getattr(value, member, None))
    return names


def flags():
    """For each command, its arguments by flag, or by place for the positional ones."""
    commands = {}
    for program, module in PROGRAMS.items():
        with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse:
            try:
                importlib.import_module(module).main([])
            except SystemExit:
                parser = parse.call_args.args[0]
        for word, command in parser._subparsers._group_actions[0].choices.items():
            arguments = commands[f"{program} {word}"] = {}
            for place, action in enumerate(action for action in command._actions if not action.option_strings):
                arguments[f"argument {place}"] = _facts(action)
            arguments |= {flag: _facts(action) for action in command._actions for flag in action.option_strings}
    return commands


def _facts(action):
    choices = None if action.choices is None else sorted(map(str, action.choices))
    return {"values": action.nargs, "required": action.required, "choices": choices}


def lived_in(metric):
    import navindex

    index = navindex.NavigableIndex(D, metric)
    index.add(ROWS[:BUILT])
    index.build()
    index.calibrate(vectors(2000, 60))
    index.add(ROWS[BUILT:])
    index.remove(REMOVED)
    return index


def nearly_whole_rows():
    """Whole numbers, then row 5 again with a 0 replaced by a value that centring rounds away."""
    rows = np.floor(vectors(0, 151) * 20 + 80)
    rows[5, 0] = 0
    rows[150] = rows[5]
    rows[150, 0] = 6e-17
    return rows


def write(folder):
    import navindex
    from navindex_adapters import faiss
    from navindex_adapters.dask import ShardedIndex
    from navindex_adapters.langchain import NavigableVectorStore

    answers = {}
    for metric in ("l2", "ip", "cosine"):
        index = lived_in(metric)
        index.save(folder / f"{metric}.navindex")
        answers[metric] = index_answers(index)

    index = navindex.NavigableIndex(D)
    for rows in np.split(nearly_whole_rows(), [150]):
        index.add(rows)
        index.build()
    index.save(folder / "nearly-whole.navindex")

    index = lived_in("l2")
    graph = navindex.build_graph(ROWS[:40])
    (folder / "objects.pickle").write_bytes(pickle.dumps((index, graph, navindex.verify(ROWS[:40], graph))))
    answers["pickle"] = index_answers(index)

    flat = faiss.IndexIDMap2(faiss.IndexFlatL2(D, recall=0.99))
    flat.add_with_ids(ROWS, np.arange(len(ROWS)))
    flat.remove_ids(np.array(REMOVED))
    faiss.write_index(flat, folder / "trailer.faiss")
    (folder / "faiss.pickle").write_bytes(pickle.dumps(flat))
    answers["faiss"] = faiss_answers(flat)

    store = NavigableVectorStore(embedding(), metric="cosine", recall=0.99)
    rows = range(len(ROWS))
    store.add_texts([f"té {row}" for row in rows], [{"row": row} for row in rows], ids=list(map(str, rows)))
    store.delete(list(map(str, REMOVED)))
    store.save_local(folder)
    answers["store"] = store_answers(store)

    with ShardedIndex.create(ROWS[:BUILT], folder / "shards", shards=2) as sharded:
        sharded.add(ROWS[BUILT:])
        sharded.remove(REMOVED)
        answers["shards"] = index_answers(sharded)

    arrays = {
        f"{kind}.{effort}.{part}": array
        for kind, efforts in answers.items()
        for effort, pair in efforts.items()
        for part, array in zip("DI", pair, strict=True)
    }
    np.savez_compressed(folder / "answers.npz", **arrays)
    for name, facts in (("names", public_names()), ("flags", flags())):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in facts.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
