"""Text that stands for ids, such as the words of word vectors."""

from collections.abc import Sequence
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
