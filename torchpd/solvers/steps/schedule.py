"""When to look at the iteration.

Checks grow apart with the clock, so their share of the work falls. The schedule depends on nothing
else: no sample's fate depends on its neighbours, and a fixed count never has to ask the device.
"""

from __future__ import annotations

import functools
import math

# A check costs about two iterations. A solve runs past its end by half the growth, on average.
_SHORTEST, _GROWTH, _LONGEST = 5, 0.3, 200
# A preconditioned iteration costs more than a check, and eight may be enough. So in the phases that
# average, the first four checks come at multiples of four.
_EARLY = 4
# An average is taken over about this many points.
_AVERAGED = 16


@functools.lru_cache(maxsize=256)
def pauses(clock: int, averages: bool) -> range:
    """The clocks at which the loop pauses, in the interval that follows this clock.

    It begins at a check and ends with one. A phase that averages takes its points at the pauses in
    between, and its intervals grow without limit.
    """
    first = 1
    while (length := _length(first, averages)) <= clock - first:
        first += length
    # An odd stride, as relaxation leaves a part that changes its sign in each iteration.
    stride = min(max(length // _AVERAGED, 3) | 1, _LONGEST - 1)
    stride = stride if averages and length >= _SHORTEST**2 else length
    return range(first + length, first, -stride)[::-1]


def nth_check(n: int) -> int:
    """Return the clock of a check, counted from one."""
    return functools.reduce(lambda clock, _: pauses(clock, False)[-1], range(n), 1)


def next_check(clock: int, due: float, averages: bool) -> float:
    """Return the clock of the first check after this one that is not before `due`."""
    if not math.isfinite(due):
        return due
    while (clock := pauses(clock, averages)[-1]) < due:
        pass
    return clock


def last_check(clock: int, averages: bool) -> int:
    """Return the clock of the last check before this one."""
    first = 1
    while (length := _length(first, averages)) < clock - first:
        first += length
    return first


def intervals(clock: int, averages: bool) -> tuple[float, float]:
    """About how many iterations have led up to this check, with and without the upper limit."""
    full = max(_SHORTEST, _GROWTH * clock / (1 + _GROWTH))
    return full if averages else min(full, _LONGEST), full


def is_long(pauses: range) -> bool:
    """Whether a callback should not have to wait for the check."""
    return len(pauses) > 1 and len(pauses) * pauses.step > _LONGEST


def _length(first: int, averages: bool) -> int:
    if averages and first < _EARLY * _EARLY:
        return _EARLY - first % _EARLY
    length = max(_SHORTEST, int(_GROWTH * first))
    return length if averages else min(length, _LONGEST)
