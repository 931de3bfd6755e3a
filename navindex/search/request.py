"""What a graph search is asked for, and all that it works with."""

from typing import NamedTuple

import numpy as np

from navindex.codes.walk import WalkCodes
from navindex.runtime.jit import inline, subroutine
from navindex.search.hits import Hits, offer
from navindex.search.scan import Scan
from navindex.search.walk import Bearings, Network, Walker

# Columns of `Search.trace`.
HIDDEN, BEST, SPENT = range(3)
RANK_EXPONENT = 0.75  # Recall holds at r times the rank when the beam is this power of r times wider.


class Request(NamedTuple):
    wanted: int  # k, or the number of rows in the graph that may be returned if that is less
    beam: int
    plain_beam: int  # The beam that gives the asked recall when every row may be returned; 0 if the beam was given.
    widest_beam: int
    version: int  # Rows removed by this version may not be returned; -1 if there are none.
    allowed: np.ndarray  # uint8 for each row; empty if all live rows may be returned


class Search(NamedTuple):
    """One thread's view of a call. Only the queries and their results are missing."""

    network: Network
    codes: WalkCodes
    tail: Scan  # The rows outside the graph, in the table that holds all rows.
    request: Request
    walker: Walker
    hits: Hits
    bearings: Bearings
    order: np.ndarray  # Of the queries.
    trace: np.ndarray  # A row for each query, or none.


@inline
def pool_length(beam: int, k: int) -> int:
    return (max(beam, k + k // 2 + 16) + 7) & ~7


def pool_capacity(request: Request) -> int:
    return pool_length.py_func(request.widest_beam, request.wanted)  # type: ignore[attr-defined]


def beam_for_rank(beam: int, ratio: float) -> int:
    """The beam that keeps the recall of `beam` when hits lie `ratio` times deeper among the neighbours."""
    return int(beam * ratio**RANK_EXPONENT)


@inline
def is_restricted(request: Request) -> bool:
    return request.version >= 0 or len(request.allowed) > 0


@inline
def may_return(search: Search, row: int) -> bool:
    request = search.request
    if len(request.allowed):
        return request.allowed[row] != 0
    return request.version < 0 or search.tail.columns.removed_at[row] > request.version


@inline
def next_copy(network: Network, row: int) -> int:
    return -1 if len(network.next_copy) == len(network.first_row) else network.next_copy[row]


@subroutine
def offer_node(search: Search, row: int, score: float) -> None:
    """Offer a node's rows, from its first."""
    while row >= 0 and (not may_return(search, row) or offer(search.hits, score, row)):
        row = next_copy(search.network, row)


@inline
def count_returnable(search: Search, row: int, enough: int) -> int:
    count = 0
    while row >= 0 and count < enough:
        count += may_return(search, row)
        row = next_copy(search.network, row)
    return count
