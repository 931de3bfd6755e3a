"""Which search widths to try, and what lies between them."""

import math
from collections.abc import Callable, Sequence

_STEP = 1.5  # About six beams for each factor of ten.
_FINE_STEP = 1.15  # Around a target, so that interpolation errs far less than timing does.
# The range of recalls that people run an index at.
_LOW_RECALL = 0.9
_HIGH_RECALL = 0.995
# The recall has stopped rising if it gains under 0.0002 in 3 steps. Narrow beams can stall and then rise again.
_PLATEAU = 0.0002
_PLATEAU_STEPS = 3
_PLATEAU_BEAM = 64


def try_beams(recall_at: Callable[[int], float], k: int, narrowest: int, widest: int, targets: Sequence[float]) -> None:
    """Call `recall_at` once each for a few beams: from a low recall to a high one, and closely around each target."""
    recalls: dict[int, float] = {}

    def attempt(beam: int) -> float:
        recalls[beam] = recall_at(beam)
        return recalls[beam]

    attempt(beam := k)
    while beam > narrowest and recalls[beam] >= min(_LOW_RECALL, *targets):
        attempt(beam := max(narrowest, int(beam / _STEP)))
    beam = k
    rising = [recalls[k]]
    while beam < widest and rising[-1] < max(_HIGH_RECALL, *targets):
        rising.append(attempt(beam := min(widest, math.ceil(beam * _STEP))))
        stalled = len(rising) > _PLATEAU_STEPS and rising[-1] - rising[-1 - _PLATEAU_STEPS] < _PLATEAU
        if stalled and beam >= _PLATEAU_BEAM:
            break  # Coarse codes cap the recall, however wide the search.
    for target in targets:
        while len(around := bracket(sorted(recalls), [recalls[beam] for beam in sorted(recalls)], target)) == 2:
            low, high = around
            if high <= max(low + 1, low * _FINE_STEP):
                break
            attempt(min(high - 1, max(low + 1, round(math.sqrt(low * high)))))


def bracket(points: Sequence, recalls: Sequence[float], target: float) -> list:
    """The first point that reaches `target`, after the point before it if there is one; none if no point does."""
    first = next((at for at, recall in enumerate(recalls) if recall >= target), None)
    return [] if first is None else list(points[max(0, first - 1) : first + 1])


def interpolate(recalls: Sequence[float], values: Sequence[float], target: float) -> float:
    """A positive value at `target`, between a bracket's ends on a log scale. It never extrapolates."""
    if len(values) == 1:
        return values[0]
    share = (target - recalls[0]) / (recalls[1] - recalls[0])
    return values[0] ** (1 - share) * values[1] ** share
