"""What `--memory`, `--tol` and `--iterations` allow a model."""

from __future__ import annotations

import math
from argparse import Namespace

import numpy as np
import torch

from torchpd.io.files import TooLarge
from torchpd.io.header import Header
from torchpd.solvers import PrimalDualSolver

# Python with torch and LLVM, and what the allocator keeps back.
_PROCESS = 0.8e9
# Filling holes from a pyramid, before the solve, takes this many copies of the image.
_FOR_HOLES = 4
# So do the image in linear light, a first answer, and the curve's work on them.
_FOR_GAMMA = 6
# The bytes for each pixel of the result: two halves in colour, and their encoding.
_FOR_COMPARISON = 12
# Zarr and Dask take so much more.
_FOR_ZARR = 0.08e9
# Of the rest, a chunk's solve gets this share. The sample and its own copies take the other.
_FOR_CHUNK = 0.7


def solver(arguments: Namespace) -> PrimalDualSolver | None:
    """Return the solver that the flags ask for, or None to leave the model its own."""
    if arguments.tol is None and arguments.iterations is None:
        return None
    found = PrimalDualSolver(tol=arguments.tol)
    found.max_iter = arguments.iterations or found.max_iter
    return found


def memory_for_tiles(
    arguments: Namespace,
    device: torch.device,
    image: Header,
    pages: int,
    has_holes: bool,
    has_curve: bool,
) -> float | None:
    """What is left beside so many pages of the input and the result, which are held whole."""
    if arguments.memory is None:
        return None
    values = pages * math.prod(image.size) * image.colours
    growth = math.ceil(scale := getattr(arguments, "scale", 1)) ** 2
    # A scale that is no whole number is shrunk from the next one.
    growth *= 1 + (scale % 1 > 0)
    floats = np.promote_types(image.dtype, np.float32).itemsize * values
    has_gamma = has_curve or (
        arguments.command == "deconvolve" and arguments.gamma not in (None, 1)
    )
    held: float = floats * (1 + growth + _FOR_HOLES * has_holes + _FOR_GAMMA * has_gamma)
    if device.type == "cpu":
        # A result of over eight bits may wait as floats, to see which type it needs.
        waiting = floats if image.dtype.itemsize > 1 else values
        held += _PROCESS + image.dtype.itemsize * values + waiting * growth
        held += _FOR_COMPARISON * math.prod(image.size) * growth * arguments.compare
    if held >= arguments.memory:
        raise TooLarge(
            f"--memory allows {arguments.memory / 1e9:.2g} GB, but the image, its result and the "
            f"program take {held / 1e9:.2g} GB before any solve"
        )
    return arguments.memory - held


def memory_for_chunks(arguments: Namespace, device: torch.device, held: float) -> float | None:
    """Return what a chunk's solve may take beside `held` bytes. That need not be positive."""
    if arguments.memory is None:
        return None
    return _FOR_CHUNK * (arguments.memory - (_PROCESS + _FOR_ZARR + held) * (device.type == "cpu"))
