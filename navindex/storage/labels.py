"""Text that stands for ids, such as the words of word vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Labels(NamedTuple):
    """The label of id i is the UTF-8 in `text[starts[i]:starts[i + 1]]`."""

    starts: np.ndarray  # int64
    text: np.ndarray  # uint8

    @classmethod
    def of(cls, labels: Sequence[str]) -> "Labels":
        encoded = [label.encode(errors="backslashreplace") for label in labels]
        return cls(np.cumsum([0, *map(len, encoded)], dtype=np.int64), np.frombuffer(b"".join(encoded), np.uint8))

    def label(self, identifier: int) -> str:
        """An id that has no label goes by its number."""
        if not 0 <= identifier < len(self.starts) - 1:
            return str(identifier)
        return self.text[self.starts[identifier] : self.starts[identifier + 1]].tobytes().decode(errors="replace")
