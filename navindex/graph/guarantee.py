"""What has been checked of a graph. Each level implies those below it."""

from enum import IntEnum


class Guarantee(IntEnum):
    NONE = 0
    REACHABLE = 1  # Every greedy route from the entry points ends at the node that it is looking for.
    NAVIGABLE = 2  # So does every greedy route from any node.

    @classmethod
    def asked_by(cls, certify: bool | str) -> "Guarantee":
        return cls.REACHABLE if certify == "reachable" else cls.NAVIGABLE if certify else cls.NONE

    @property
    def certify(self) -> bool | str:
        """The argument that asks for it."""
        return (False, "reachable", True)[self]
