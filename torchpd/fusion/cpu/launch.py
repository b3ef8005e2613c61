"""Gives a kernel its sizes, memory and threads."""

from __future__ import annotations

import functools
import math
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.fusion.cpu import arguments as word
from torchpd.fusion.cpu import compiler, target, threads
from torchpd.fusion.cpu.arguments import arguments_of
from torchpd.fusion.cpu.emitter import emit
from torchpd.fusion.graph import Node
from torchpd.fusion.kernel import Kernel
from torchpd.fusion.lowering import Lowered, strides_of
from torchpd.fusion.memory import Memory, Results, blank, scratch_like

# Instructions times entries: below the first, threads cost more than they save; the second takes
# a few tenths of a second, after which Python gets to see Ctrl-C.
_LEAST_SHARED, _MOST_PER_LAUNCH = 2**19, 2**33
# The rings of a thread should fit its cache, but even a larger cache beats main memory.
_RING_BYTES, _LARGE_RING_BYTES = 2**18, 2**23
_FEW_ITERATIONS, _MOST_ITERATIONS = 8, 16
# A band is this many times as high as the margins that it computes in vain.
_BAND_TO_MARGIN = 8
_ENTRIES_PER_PACE, _LONGEST_PACE = 512, 15
_LINE = 64
_LONGEST_OPTIMISED = 600


class _Setting(NamedTuple):
    words: array
    threads: int
    scratch: Tensor | None


class Launch:
    repeats = True

    def __init__(self, lowered: Lowered, device: torch.device) -> None:
        self.lowered, self.device, kernel = lowered, device, lowered.kernel
        self.arguments = layout = arguments_of(kernel)
        self._words = array("q", bytes(8 * layout.length))
        self._put(word.SIZES, lowered.sizes)
        self._put(layout.numbers, lowered.number_bits())
        nodes = [*lowered.inputs, *lowered.outputs, *lowered.temporaries]
        for buffer, first in layout.tensors.items():
            self._put(first + 1, strides_of(nodes[buffer].shape))
        self._ring_bytes, self._words[word.PACE] = 0, _pace(lowered)
        for buffer, first in layout.rings.items():
            self._lay_ring(buffer, nodes[buffer], first)
        self._words[word.ITERATION_BYTES] = self._ring_bytes
        trayed = (nodes[row.first.buffer] for rows in layout.trays for row in rows or ())
        self._words[word.TRAY_BYTES] = max(map(_row_bytes, trayed), default=0)
        self._across = [
            layout.vector_axes.get(layout.tensors[k], x.ndim) < x.ndim - 1
            for k, x in enumerate(lowered.inputs)
        ]
        self._results = Results(lowered.outputs, device)
        self._firsts = list(layout.tensors.values())
        self._tasks = math.prod(lowered.sizes[: kernel.outer])
        self._rows = lowered.sizes[kernel.outer] if kernel.inner > 1 else 1
        self._work = math.prod(lowered.sizes) * sum(len(stage.code) for stage in kernel.stages)
        self._settings: dict[tuple[int, int], _Setting] = {}
        self._longest: dict[int, int] = {}

    @functools.cached_property
    def _compiled(self) -> compiler.Compiled:
        kernel = self.lowered.kernel
        return compiler.compiled(kernel, target.host(), emit, effort(kernel))

    def iterations(self, most: int) -> int:
        if (count := torch.get_num_threads()) not in self._longest:
            self._longest[count] = self._longest_sweep(count)
        return math.ceil(most / math.ceil(most / self._longest[count]))

    def _longest_sweep(self, count: int) -> int:
        front, bands = self.arguments.wavefront, self._bands(count)
        cached = max(
            _RING_BYTES // self._ring_bytes,
            min(_FEW_ITERATIONS, _LARGE_RING_BYTES // self._ring_bytes),
        )
        limit = min(_MOST_ITERATIONS, cached, _MOST_PER_LAUNCH // self._work)
        if bands > 1 and (margin := max(front.more_above, front.more_below)):
            limit = min(limit, 1 + self._rows // (bands * margin * _BAND_TO_MARGIN))
        return max(limit, 1)

    def __call__(
        self, operands: Sequence[Tensor], memory: Memory | None, iterations: int
    ) -> list[Tensor]:
        key = (torch.get_num_threads(), iterations)
        setting = self._settings.get(key) or self._settings.setdefault(key, self._setting(*key))
        words, copies = setting.words[:], []
        for first, x, is_across in zip(self._firsts, operands, self._across, strict=False):
            if is_across or not x.is_contiguous() or x.is_neg() or x.is_conj():
                copies.append(x := self._strided(x.resolve_neg().resolve_conj(), first, words))
            words[first] = x.data_ptr()
        results = self._results(memory)
        for first, y in zip(self._firsts[len(operands) :], results, strict=True):
            words[first] = y.data_ptr()
        if setting.scratch is not None:
            scratch = scratch_like(setting.scratch, memory)
            words[word.RINGS] += scratch.data_ptr()
            words[word.PARTIALS] += scratch.data_ptr()
        address, (work, finish) = words.buffer_info()[0], self._compiled
        threads.run(work, address, setting.threads)
        if finish:
            finish(address)
        return results

    def _strided(self, x: Tensor, first: int, words: array) -> Tensor:
        """Any strides will do, except along the axis that vectors read."""
        axis = self.arguments.vector_axes.get(first)
        if axis is not None and x.stride(axis) != 1 and x.shape[axis] > 1:
            x = x.movedim(axis, -1).contiguous().movedim(-1, axis)
        words[first + 1 : first + 1 + x.ndim] = array("q", strides_of(x.shape, x.stride()))
        return x

    def _bands(self, count: int) -> int:
        """So many that the tasks divide evenly among the threads, unless they are many anyway."""
        if self._tasks >= 8 * count:
            return 1
        return max(1, min(count // math.gcd(self._tasks, count), self._rows // _BAND_TO_MARGIN))

    def _setting(self, count: int, iterations: int) -> _Setting:
        # All threads or one: OpenMP would end those that a smaller team leaves out.
        count = count if self._work * iterations >= _LEAST_SHARED else 1
        bands, words = self._bands(count), self._words[:]
        words[word.TASKS], words[word.BANDS] = self._tasks * bands, bands
        trays = words[word.TRAY_BYTES] * max(len(rows or ()) for rows in self.arguments.trays)
        words[word.ITERATIONS] = iterations
        words[word.THREAD_BYTES] = iterations * self._ring_bytes + trays
        # A vector may read past the ends of the first and the last ring.
        room = words[word.THREAD_BYTES] and _staggered(16 * self.arguments.overreach + 2 * _LINE)
        words[word.RINGS], words[word.PARTIALS] = room, count * words[word.THREAD_BYTES] + 2 * room
        size = words[word.PARTIALS] + 8 * words[word.TASKS] * len(self.arguments.totals)
        return _Setting(words, count, blank((size,), torch.uint8, self.device) if size else None)

    def _lay_ring(self, buffer: int, node: Node, first: int) -> None:
        kernel, shape, itemsize = self.lowered.kernel, node.shape, node.dtype.itemsize
        loops = self.arguments.stored_along[buffer]
        depth = self.arguments.wavefront.depth(buffer, self._words[word.PACE])
        strides = [0] * (len(shape) - 1) + [1]
        length = _row_bytes(node) // itemsize
        for axis, loop in reversed(list(enumerate(loops[:-1]))):
            if loop is None or loop >= kernel.outer:
                is_ring = loop == kernel.outer
                strides[axis] = length
                length *= depth if is_ring else shape[axis]
        self._put(first, [self._ring_bytes, *strides, depth - 1])
        self._ring_bytes += length * itemsize

    def _put(self, first: int, values: Sequence[int]) -> None:
        self._words[first : first + len(values)] = array("q", values)


def _row_bytes(node: Node) -> int:
    """Rows in scratch memory take whole vectors, and a complex vector spans two cache lines."""
    vector = _LINE * (1 + node.dtype.is_complex)
    return _staggered(math.ceil(node.shape[-1] * node.dtype.itemsize / vector) * vector)


def _staggered(size: int) -> int:
    """Rows of an odd number of cache lines spread over all sets of the cache."""
    return size and (math.ceil(size / _LINE) | 1) * _LINE


def _pace(lowered: Lowered) -> int:
    """One less than a power of two, as a ring usually holds one more row."""
    entries = math.prod(lowered.sizes[lowered.kernel.outer + 1 :])
    return min(2 ** max(1, _ENTRIES_PER_PACE // entries).bit_length() - 1, _LONGEST_PACE)


def effort(kernel: Kernel) -> int:
    """LLVM's level 1 takes twice as long as level 0, for code that is up to twice as fast. That
    pays for a short kernel of the iteration; a long one waits for memory anyway."""
    length = sum(len(stage.code) for stage in kernel.stages)
    return int(kernel.is_iterated and kernel.inner > 0 and length <= _LONGEST_OPTIMISED)
