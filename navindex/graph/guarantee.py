"""What has been proved of a graph. Each level implies those below it."""

from enum import IntEnum


class Guarantee(IntEnum):
    NONE = 0
    REACHABLE = 1  # Greedy search from the entry points finds every node.
    NAVIGABLE = 2  # Greedy search from any node finds every node.

    @classmethod
    def asked_by(cls, certify: bool | str) -> "Guarantee":
        """The level that an index's `certify` argument asks for."""
        return cls.REACHABLE if certify == "reachable" else cls.NAVIGABLE if certify else cls.NONE

    @property
    def certify(self) -> bool | str:
        """The `certify` argument that asks for this level."""
        return (False, "reachable", True)[self]
