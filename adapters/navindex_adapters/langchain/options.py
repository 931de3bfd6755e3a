"""The options of a store, which its files and pickles keep."""

from typing import Any, NamedTuple

from navindex import NavigableIndex
from navindex.checks import check_flag, check_recall
from navindex.index.internals import settings_of

_NOT_FOR_THE_INDEX = ("recall", "normalize_L2")  # The store applies these itself, in each call.


class Options(NamedTuple):
    """The constructor's keywords. Their names are stored, and a file that lacks one gets its default."""

    metric: str = "l2"
    recall: float | None = None
    certify: bool | str = True
    background: bool = False
    precision: int = 32
    normalize_L2: bool = False
    tolerance: float | None = None

    def checked(self) -> "Options":
        """The same options as plain Python values, or an error that names the bad one."""
        accepted = settings_of(NavigableIndex(1, **self._for_index()))
        return self._replace(**{name: accepted[name] for name in self._for_index()})._replace(
            recall=None if self.recall is None else check_recall(self.recall),
            background=accepted["background"] and self.recall is not None,  # Exact search needs no graph.
            normalize_L2=check_flag(self.normalize_L2, "normalize_L2"),
        )

    def new_index(self, d: int) -> NavigableIndex:
        """An empty index with these options."""
        return NavigableIndex(d, **self._for_index())

    def _for_index(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if name not in _NOT_FOR_THE_INDEX}
