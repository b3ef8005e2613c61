"""When to look at the iteration."""

from __future__ import annotations

from torch import Tensor

_SHORTEST, _GROWTH, _LONGEST = 5, 0.3, 200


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


def checks_to_skip(error: Tensor, tol: Tensor) -> Tensor:
    """Measuring costs two or three iterations, so a sample that is far off is left alone."""
    return (error / tol).log10().floor().clamp(0, 2).nan_to_num(0.0)
