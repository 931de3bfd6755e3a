"""The options that our indexes have and FAISS's lack."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from navindex import NavigableIndex
from navindex.checks import check_flag, check_recall

# A NavigableIndex cannot change these after it is made, and a saved graph records them.
GRAPH_OPTIONS = ("certify", "alpha", "method", "seed", "tolerance")
# Their key in the state of a pickle. That also holds a subclass's attributes, none of which can have this name.
OPTIONS_KEY = "navindex options"


class Options(NamedTuple):
    """The keywords of `NavigableIndex`, except that a `recall` of None means exact search.

    There is no `precision`, since FAISS's calls and files give every row back bit for bit.
    """

    recall: float | None = None
    certify: bool | str = True
    background: bool = False
    alpha: float = 1.0
    method: str = "hybrid"
    seed: int = 0
    threads: int | None = None
    progress: bool | None = None
    tolerance: float | None = None

    def updated(self, changes: Mapping[str, Any]) -> "Options":
        """These options with `changes` applied, or an error that names the bad one."""
        if not changes:
            return self
        if unknown := [name for name in changes if name not in self._fields]:
            raise TypeError(f"a flat index has no option {unknown[0]!r}; its options are {', '.join(self._fields)}")
        options = self._replace(**changes)
        options = options._replace(
            recall=None if options.recall is None else check_recall(options.recall),
            background=check_flag(options.background, "background"),
        )
        options.new_index(1, "l2")  # Its constructor checks the other values.
        return options

    @property
    def works_in_background(self) -> bool:
        """An exact index keeps the choice of `background`, but has no graph to build."""
        return self.background and self.recall is not None

    def new_index(self, d: int, metric: str) -> NavigableIndex:
        """An empty index with these options. The recall is left out, since each search passes it."""
        keywords: dict[str, Any] = self._asdict() | {"background": self.works_in_background}
        del keywords["recall"]
        return NavigableIndex(d, metric, **keywords)
