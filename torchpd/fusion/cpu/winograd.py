"""3×3 convolutions between many channels, by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016).

A tile of 4×4 results takes 36 products for each pair of channels, and not 144. A task transforms a
few tiles, multiplies them by the transformed weights while they are in the cache, and goes back.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.fusion import memory
from torchpd.fusion.cpu import compiler, loops, target
from torchpd.fusion.cpu.arithmetic import Arithmetic, constant
from torchpd.fusion.cpu.ir import Function, Integer, Value, module
from torchpd.fusion.cpu.target import Target

Matrix = Sequence[Sequence[float]]

# The transforms that follow from the points 0, ±1, ±2 and infinity.
_INWARD = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_OUTWARD = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))
_OF_TAPS = ((6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24))
_POSITIONS = 36
# A task has so many tiles, and the sums of so many stay in registers.
_TILES, _ROWS = 24, 6
_POINTERS = ("x", "weights", "other", "y", "zeros", "scratch")
_SIZES = ("tiles", "down", "across", "height", "width")


class Layer(NamedTuple):
    """What a kernel is built for."""

    channels: int
    #: Whether it adds `other`. Else it takes absolute values, and multiplies them by `other`.
    adds: bool


def suits(x: Tensor) -> bool:
    """Whether the channels fill vectors, and the image is large enough to repay the transforms."""
    return x.dtype == torch.float32 and x.shape[1] % 16 == 0 and x.shape[2:].numel() >= 32**2


def convolved(x: Tensor, weight: Tensor, other: Tensor, adds: bool) -> Tensor:
    """Convolve with a padding of one. `other` is like `x` if it `adds`, and else `(B, C, 1, 1)`."""
    (batch, channels, height, width), threads = x.shape, torch.get_num_threads()
    x, other = (v.permute(0, 2, 3, 1).contiguous() for v in (x, other))
    weights = _of_taps() @ weight.flatten(2).permute(2, 1, 0).flatten(1)
    y, down, across = memory.allocate(x), -(-height // 4), -(-width // 4)
    scratch = x.new_empty(threads, _POSITIONS + 1, _slot(channels))
    work = compiler.compiled(Layer(channels, adds), target.host(), emit, 2).work
    tensors = x, weights, other, y, x.new_zeros(channels), scratch
    loops.run(work, tensors, (batch * down * across, down, across, height, width), threads)
    return y.permute(0, 3, 1, 2)


@functools.cache
def _of_taps() -> Tensor:
    line = torch.tensor(_OF_TAPS, dtype=torch.float64, device="cpu") / 24
    return torch.kron(line, line).float()


def _slot(channels: int) -> int:
    """The entries of one position. An odd count of cache lines spreads them over the cache."""
    return _TILES * channels + 16


def emit(layer: Layer, host: Target, name: str) -> str:
    writer = _Writer(layer, host, name)
    f, at = writer.f, writer.at
    with f.claiming(f.arguments, at["threads"]) as share:
        size = (_POSITIONS + 1) * _slot(layer.channels)
        scratch = f.offset(at["scratch"], f.times(share, size), "float")
        start, stop = f.stretch(share, at["threads"], at["tiles"])
        with f.loop(start, stop, _TILES) as first:
            count = f.smaller(f.binary("sub", stop, first), _TILES)
            with f.loop(0, count) as tile:
                writer.inward(f.add(first, tile), writer.row(scratch, 1, tile))
            with f.loop(0, _POSITIONS) as position, f.loop(0, count, _ROWS) as tile:
                writer.products(scratch, position, tile)
            with f.loop(0, count) as tile:
                spare = writer.row(scratch, _POSITIONS, 0)
                writer.outward(f.add(first, tile), writer.row(scratch, 0, tile), spare)
    return module([f], host.bits)


class _Writer:
    """The scratch has a slot for each position. Its products go into the slot before it."""

    def __init__(self, layer: Layer, host: Target, name: str) -> None:
        self.f, self._layer, self._lanes = Function(f"{name}_work"), layer, host.lanes(4)
        self.at, self._math = loops.arguments(self.f, _POINTERS, _SIZES), Arithmetic(self.f)
        # The sums take three quarters of the registers.
        most, vectors = 2 if host.bits == 256 else 4, layer.channels // self._lanes
        self._vectors = max(k for k in range(1, most + 1) if vectors % k == 0)

    def row(self, scratch: Value, slot: Integer, tile: Integer) -> Value:
        f, channels = self.f, self._layer.channels
        return f.offset(
            scratch, f.add(f.times(slot, _slot(channels)), f.times(tile, channels)), "float"
        )

    def inward(self, tile: Value, row: Value) -> None:
        f, pixels = self.f, self._pixels(tile, range(-1, 5), "x", self.at["zeros"])
        with f.loop(0, self._layer.channels, self._lanes) as channel:
            found = self._transformed(_INWARD, [self._load(x, channel) for x in pixels])
            for position, x in enumerate(found):
                f.store(x, f.offset(self.row(row, position, 0), channel, "float"))

    def products(self, scratch: Value, position: Value, first: Value) -> None:
        f, channels, lanes = self.f, self._layer.channels, self._lanes
        source, places = self.row(scratch, f.add(position, 1), first), range(self._vectors)
        weights = f.offset(self.at["weights"], f.times(position, channels**2), "float")
        with f.loop(0, channels, self._vectors * lanes) as output:
            sums = [f.splat(constant(0, "float"), lanes)] * (_ROWS * self._vectors)
            with f.loop(0, channels, carried=sums) as channel:
                line = f.offset(
                    f.offset(weights, output, "float"), f.times(channel, channels), "float"
                )
                taps = [self._load(line, k * lanes) for k in places]
                column = f.offset(source, channel, "float")
                for tile in range(_ROWS):
                    x = f.load(f.offset(column, tile * channels, "float"), "float")
                    for k, tap in enumerate(taps, tile * self._vectors):
                        sums[k] = self._do("add", sums[k], self._do("mul", tap, x))
            result = f.offset(self.row(scratch, position, first), output, "float")
            for (tile, k), x in zip(itertools.product(range(_ROWS), places), sums, strict=True):
                f.store(x, f.offset(result, tile * channels + k * lanes, "float"))

    def outward(self, tile: Value, row: Value, spare: Value) -> None:
        f, at, (channels, adds) = self.f, self.at, self._layer
        sample = f.binary("udiv", tile, f.binary("mul", at["down"], at["across"]))
        gains = [f.offset(at["other"], f.times(sample, channels), "float")] * 16
        others = self._pixels(tile, range(4), "other", at["zeros"]) if adds else gains
        pixels = self._pixels(tile, range(4), "y", spare)
        with f.loop(0, channels, self._lanes) as channel:
            given = [self._load(self.row(row, k, 0), channel) for k in range(_POSITIONS)]
            for x, other, pixel in zip(
                self._transformed(_OUTWARD, given), others, pixels, strict=True
            ):
                x, op = (x, "add") if adds else (self._do("abs", x), "mul")
                f.store(
                    self._do(op, x, self._load(other, channel)), f.offset(pixel, channel, "float")
                )

    def _pixels(self, tile: Value, offsets: range, image: str, outside: Value) -> list[Value]:
        """Return the addresses of a tile's pixels. Those past the border are `outside`."""
        f, at, found = self.f, self.at, []
        line, left = (f.binary(op, tile, at["across"]) for op in ("udiv", "urem"))
        sample, top = (f.binary(op, line, at["down"]) for op in ("udiv", "urem"))
        for i, j in itertools.product(offsets, repeat=2):
            y, x = f.add(f.times(top, 4), i), f.add(f.times(left, 4), j)
            is_inside = f.binary(
                "and", f.compare("icmp ult", y, at["height"]), f.compare("icmp ult", x, at["width"])
            )
            pixel = f.add(f.times(f.add(f.times(sample, at["height"]), y), at["width"]), x)
            address = f.offset(at[image], f.times(pixel, self._layer.channels), "float")
            found.append(f.select(is_inside, address, outside))
        return found

    def _transformed(self, matrix: Matrix, square: list[Value]) -> list[Value]:
        """Return `M X Mᵀ` for the 6×6 entries of `X`, row by row."""
        columns = [[self._combined(row, square[j::6]) for row in matrix] for j in range(6)]
        return [self._combined(row, line) for line in zip(*columns, strict=True) for row in matrix]

    def _combined(self, factors: Sequence[float], values: Sequence[Value]) -> Value:
        # Each row of the transforms has a factor of one, to start from.
        first = factors.index(1)
        total = values[first]
        for k, (factor, x) in enumerate(zip(factors, values, strict=True)):
            if factor and k != first:
                part = x if abs(factor) == 1 else self._do("mul", x, constant(abs(factor), "float"))
                total = self._do("add" if factor > 0 else "sub", total, part)
        return total

    def _load(self, start: Value, offset: Integer) -> Value:
        return self.f.load(self.f.offset(start, offset, "float"), "float", self._lanes)

    def _do(self, op: str, *operands: Value) -> Value:
        return self._math.apply(op, "float", *operands)
