"""Text that stands for ids, such as the words of word vectors."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np


class Labels(NamedTuple):
    """The label of id i is the UTF-8 in `text[starts[i]:starts[i + 1]]`, if `is_present[i]`."""

    starts: np.ndarray  # int64
    text: np.ndarray  # uint8
    is_present: np.ndarray  # bool. A label goes when its row is removed, so that a later row with that id has none.

    @classmethod
    def of(cls, labels: Sequence[str]) -> "Labels":
        encoded = [label.encode(errors="backslashreplace") for label in labels]
        starts = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return cls(starts, np.frombuffer(b"".join(encoded), np.uint8), np.ones(len(encoded), bool))

    def label(self, identifier: int) -> str:
        """An id that has no label goes by its number."""
        if not (0 <= identifier < len(self.is_present) and self.is_present[identifier]):
            return str(identifier)
        return self.text[self.starts[identifier] : self.starts[identifier + 1]].tobytes().decode(errors="replace")

    def without(self, ids: np.ndarray) -> "Labels":
        """With no label for these ids. Their text stays until `compacted`."""
        is_present = self.is_present.copy()
        is_present[ids[(ids >= 0) & (ids < len(is_present))]] = False
        return self._replace(is_present=is_present)

    def compacted(self) -> "Labels":
        """Without the text of the labels that are gone."""
        lengths = np.diff(self.starts)
        starts = np.concatenate([[0], np.cumsum(lengths * self.is_present)])
        return Labels(starts, self.text[np.repeat(self.is_present, lengths)], self.is_present)


class LabelsById(Mapping[int, str]):
    """`Labels` as the read-only mapping that users get. It decodes only the labels that are looked up."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels

    def __getitem__(self, identifier: int) -> str:
        is_present = self._labels.is_present
        if not (
            isinstance(identifier, int | np.integer)
            and 0 <= identifier < len(is_present)
            and is_present[int(identifier)]
        ):
            raise KeyError(identifier)
        return self._labels.label(int(identifier))

    def __iter__(self) -> Iterator[int]:
        return iter(np.flatnonzero(self._labels.is_present).tolist())

    def __len__(self) -> int:
        return int(np.count_nonzero(self._labels.is_present))

    def __repr__(self) -> str:
        return f"<{len(self):,} labels>"
