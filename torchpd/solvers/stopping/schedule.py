"""When to look at the iteration."""

from __future__ import annotations

import functools

from torch import Tensor

_SHORTEST, _GROWTH, _LONGEST = 5, 0.3, 200
_LEAST_AVERAGED, _SAMPLES, _RESTLESS = 25, 16, 75
MOST_RESTS = 2


def next_check(clock: int) -> int:
    """Checks grow apart with the count, so their share of the work falls.

    The schedule depends on nothing else. No sample's fate depends on its neighbours, and a
    solve of fixed length never has to ask the device.
    """
    check = 1
    while check <= clock:
        gap = min(max(_SHORTEST, int(_GROWTH * check)), _LONGEST)
        check += gap * max(1, (clock - check) // gap if gap == _LONGEST else 1)
    return check


@functools.lru_cache(maxsize=256)
def stops(clock: int, averages: bool) -> range:
    """The clocks at which the loop pauses in this interval. The last is its check.

    A method that averages takes its mean at all of them, over intervals that grow without limit.
    """
    if not averages:
        return range(check := next_check(clock), check + 1)
    first = 1
    while (length := max(_SHORTEST, int(_GROWTH * first))) <= clock - first:
        first += length
    # An odd stride, as relaxation leaves a part that changes its sign in each iteration.
    stride = min(max(length // _SAMPLES, 3) | 1, _LONGEST - 1)
    return range(first + length, first, -(stride if length >= _LEAST_AVERAGED else length))[::-1]


def interval(clock: int, averages: bool) -> float:
    """About the number of iterations between the check at this clock and the one before."""
    length = max(_SHORTEST, _GROWTH * clock / (1 + _GROWTH))
    return length if averages else min(length, _LONGEST)


def stretch(clock: int, averages: bool) -> float:
    """By how much an interval would be longer here, if it had kept growing."""
    return interval(clock, True) / interval(clock, averages)


def is_long(stops: range) -> bool:
    """Whether a callback should not have to wait for the check."""
    return len(stops) > 1 and len(stops) * stops.step > _LONGEST


def rests(clock: int) -> int:
    """The most checks to skip. Later, measuring is cheap beside the iterations in between."""
    return MOST_RESTS if clock < _RESTLESS else 0


def checks_to_skip(error: Tensor, tol: Tensor) -> Tensor:
    """Measuring costs two or three iterations, so a sample that is far off is left alone."""
    return (error / tol).log10().floor().clamp(min=0).nan_to_num(0.0)
