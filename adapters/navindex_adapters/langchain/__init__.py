"""A LangChain vector store on navindex. It needs only langchain-core, and passes the suite of langchain-tests.

An id may be a string, an integer or a UUID. It is kept as text, so 7 and "7" name one document. The async methods await
the embedding, and do the rest in a thread.

Filters
-------
A filter is a function of the metadata, or a dict whose entries must all hold. An entry is a value, a list of allowed
values, or comparisons: `$eq`, `$ne` (or `$neq`), `$gt`, `$gte`, `$lt`, `$lte`, `$in` and `$nin`. `$and`, `$or` and
`$not` combine filters.

- A missing field matches None, and an `Enum` member matches itself or its value.
- A list, tuple, set or array in the metadata matches by any member, as in `{"tags": "tax"}`, or as a whole, as in
  `{"tags": {"$eq": ["draft", "tax"]}}`. `$ne` and `$nin` hold if nothing matches.
- A dotted name, as in `{"src.site": "p"}`, follows nested dicts and lists of dicts. A key that has the dot itself comes
  first.
- A value of another type than the filter's, such as a date against a string, matches nothing. If the field holds no
  value of a comparable type, a warning says so.
- In a search, every document passes `{}`, `{"$and": []}` and an empty `$nin`, and none passes `{"$or": []}` or an empty
  list of allowed values. `{"owner": {}}` is a `ValueError`. `delete` refuses all of these, but for the empty list
  outside `$not`.

The keyword is `filter`, and for a retriever `as_retriever(search_kwargs={"filter": ...})`. Under a name such as
`where`, `filters`, `expr` or `namespace`, or passed straight to `as_retriever`, a filter is a `TypeError`.

The first filter on a field reads every document once. Later ones are operations on arrays, for strings, numbers, dates,
UUIDs and lists or dicts of them. The store remembers its last 32 such filters until documents are added. A function is
tried on the 32·k nearest documents, and on all only if fewer than k of those pass.

Relevance scores
----------------
Unless the store has a `relevance_score_fn`, the relevance is the cosine under "cosine", or if the query and its best
hit have length 1 within 1%. Negative cosines keep their order between 0 and 10⁻⁹. Otherwise, where s is the query's
squared length, it is s / (s + D) for a squared distance D, and (1 + p / (s + |p|)) / 2 for an inner product p. A
`score_threshold` on raw scores always leaves out the worse hits.

Saving
------
`save_local` writes a zip of JSON and the index, in format 2. Format 1, whose metadata is plain JSON, still opens.
LangChain's own relevance functions are saved by name. A store can be pickled if its embedding and its relevance
function can, and then knows no file. Copies share the embedding, and count as one writer.

- JSON's types, tuples, sets, dicts with any of these as keys, `bytes`, `Decimal`, `UUID` and `Path` come back as they
  were. So do NumPy's float16, float32, datetime64 and timedelta64.
- Dates, times and durations, pandas' too, come back as Python's, to the microsecond. A time zone becomes its offset,
  and `NaT` becomes NumPy's.
- Other NumPy values become Python's numbers, strings and lists, and an `Enum` member becomes its value.
- Anything else gives one warning for each field when it is added. It can be searched, but `save_local` raises a
  `TypeError` that names the document, and the old file stays.
"""

from navindex.errors import import_extra

import_extra("langchain_core", "langchain")

from navindex_adapters.langchain.store import NavigableVectorStore  # noqa: E402

__all__ = ["NavigableVectorStore"]
