"""The vectors at the ends of a row, of which some lanes may lie outside of a buffer."""

from __future__ import annotations

import functools

from torchpd.fusion.cpu.arithmetic import suffix
from torchpd.fusion.cpu.ir import Function, Value, integer
from torchpd.fusion.cpu.target import Target
from torchpd.fusion.kernel import Index

_ALIGNMENT = integer(1, "i32")


class Edge:
    """One that starts at `column`. `size` is that of the loop, and `own` the stage's index."""

    def __init__(
        self, f: Function, target: Target, lanes: int, column: Value, size: Value, own: Index
    ) -> None:
        self._f, self._target, self._lanes = f, target, lanes
        self._column, self._size, self.own = column, size, own
        self._stores: list[tuple[Value, Value]] = []
        #: The lanes in which an index lies within its extent.
        self.mask = functools.cache(self._mask)

    def load(self, address: Value, base: str, index: Index) -> Value:
        zeros = Value("zeroinitializer", base, self._lanes)
        name, operands = f"llvm.masked.load.{suffix(zeros)}.p0", (self.mask(index), zeros)
        text = self._f.intrinsic(name, zeros.type, address, _ALIGNMENT, *operands)
        return self._f.pure(text, base, self._lanes, address)

    def store(self, x: Value, address: Value) -> None:
        """It may be put off until `finish`."""
        if self._target.has_cheap_masks:
            self._store_masked(x, address)
        else:
            self._stores.append((x, address))

    def finish(self) -> None:
        """Most edges only read past the ends, so their stores can do without a mask."""
        if not self._stores:
            return
        f = self._f
        end, extent = f.add(self._column, self._lanes), f.add(self._size, self.own.growth)
        with f.only_if(f.compare("icmp sle", end, extent)):
            for x, address in self._stores:
                f.store(x, address)
        with f.only_if(f.compare("icmp sgt", end, extent)):
            for x, address in self._stores:
                self._store_masked(x, address)

    def _store_masked(self, x: Value, address: Value) -> None:
        name, mask = f"llvm.masked.store.{suffix(x)}.p0", self.mask(self.own)
        self._f.do(self._f.intrinsic(name, "void", x, address, _ALIGNMENT, mask))

    def _mask(self, index: Index) -> Value:
        """With the sign bits flipped, a signed comparison is the unsigned one that AVX2 lacks."""
        f, sign = self._f, 2**31
        steps = (f"i32 {(lane + index.offset) % 2**32 - sign}" for lane in range(self._lanes))
        first = f.convert("trunc", self._column, "i32")
        lanes = f.binary("add", first, Value(f"<{', '.join(steps)}>", "i32", self._lanes))
        extent = f.convert("trunc", f.add(self._size, index.growth - sign), "i32")
        return f.compare("icmp slt", lanes, extent)
