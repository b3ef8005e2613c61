"""A kernel as LLVM's text. Every thread runs `work`; `finish` then adds up the tasks' totals."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torchpd.fusion.cpu import arguments as word
from torchpd.fusion.cpu.arguments import Arguments, arguments_of
from torchpd.fusion.cpu.arithmetic import TYPES, Arithmetic, constant
from torchpd.fusion.cpu.edges import Edge
from torchpd.fusion.cpu.ir import Function, Integer, Value, integer, module, type_name
from torchpd.fusion.cpu.ordering import ordered
from torchpd.fusion.cpu.target import Target
from torchpd.fusion.cpu.trays import Copy, Row, row_start, served
from torchpd.fusion.kernel import Access, Index, Instruction, Kernel, Stage

_STORED = TYPES | {"i1": "i8"}
_BYTES = {"i8": 1, "float": 4, "double": 8, "i64": 8, "i128": 16}
_STARTS, _FOLDS = {"sum": 0.0, "amax": -math.inf}, {"sum": "add", "amax": "maximum"}
# So many copies of a total take turns along a row, as each addition waits for the last one.
_TURNS = 4


def emit(kernel: Kernel, target: Target, name: str) -> str:
    arguments = arguments_of(kernel)
    functions = [_Work(kernel, arguments, target, f"{name}_work").write()]
    if arguments.totals:
        functions.append(_Finish(kernel, arguments, target, f"{name}_finish").write())
    return module(functions, target.bits)


class _Emitter:
    def __init__(self, kernel: Kernel, arguments: Arguments, target: Target, name: str) -> None:
        self.kernel, self.arguments, self.target = kernel, arguments, target
        self.f = Function(name)
        self.math = Arithmetic(self.f)
        self.word = self.f.word
        self.sizes = [self.word(word.SIZES + k) for k in range(kernel.outer + kernel.inner)]
        #: Where each loop stands.
        self.at: dict[int, Value] = {}

    def enter(self, task: Value) -> Value:
        """Sets the outer loops, and gives the task's band."""
        rest, bands = self.f.binary("udiv", task, self.word(word.BANDS)), self.word(word.BANDS)
        for loop in reversed(range(self.kernel.outer)):
            self.at[loop] = self.f.binary("urem", rest, self.sizes[loop]) if loop else rest
            rest = self.f.binary("udiv", rest, self.sizes[loop]) if loop else rest
        return self.f.binary("urem", task, bands)

    def partial(self, task: Value, number: int) -> Value:
        position = self.f.add(self.f.times(task, len(self.arguments.totals)), number)
        return self.f.offset(self.word(word.PARTIALS, "ptr"), position, "double")


class _Finish(_Emitter):
    """In the order of the tasks, so that a sum does not depend on which thread did what."""

    def write(self) -> Function:
        f = self.f
        for is_clearing in (True, False):
            with f.loop(0, self.word(word.TASKS)) as task:
                self.enter(task)
                for number, (access, op) in enumerate(self.arguments.totals.items()):
                    base = TYPES[self.kernel.buffers[access.buffer].dtype]
                    total, address = constant(_STARTS[op], base), self._address(access, base)
                    if not is_clearing:
                        share = f.here(f"load double, {self.partial(task, number)}", "double")
                        before = self.math.cast(f.here(f"load {base}, {address}", base), "double")
                        total = self.math.apply(_FOLDS[op], "double", before, share)
                    f.do(f"store {self.math.cast(total, base)}, {address}")
        return f

    def _address(self, access: Access, base: str) -> Value:
        first = self.arguments.tensors[access.buffer]
        steps = (
            self.f.times(offset if loop is None else self.at[loop], self.word(first + 1 + axis))
            for axis, (loop, offset, _) in enumerate(access.indices)
        )
        return self.f.offset(self.word(first, "ptr"), self.f.add(*steps), base)


class _Work(_Emitter):
    def write(self) -> Function:
        f, kernel = self.f, self.kernel
        is_double = any(line.dtype == "f64" for stage in kernel.stages for line in stage.code)
        self.lanes = self.target.lanes(8 if is_double else 4) if kernel.inner else 1
        # Totals are kept in double precision, so single precision fills half the lanes.
        self.total_lanes = min(self.lanes, self.target.lanes(8))
        self.rows = kernel.outer if kernel.inner > 1 else None
        self.columns = len(self.sizes) - 1 if kernel.inner else None
        totals, self._places = self.arguments.totals, functools.cache(self._place)
        kept = self.total_lanes * (_TURNS if kernel.inner else 1)
        self.totals = {access: f.variable("double", kept) for access in totals}

        counter = f.offset(f.arguments, word.NEXT_THREAD, "i64")
        thread = f.here(f"atomicrmw add {counter}, i64 1 monotonic", "i64")
        skipped = f.times(thread, self.word(word.THREAD_BYTES))
        self.rings = f.offset(self.word(word.RINGS, "ptr"), skipped, "i8")
        with f.claiming(
            f.offset(f.arguments, word.NEXT_TASK, "i64"), self.word(word.TASKS)
        ) as task:
            band = self.enter(task)
            for access, op in totals.items():
                f.store(f.splat(constant(_STARTS[op], "double"), kept), self.totals[access])
            self._sweep(band)
            for number, (access, op) in enumerate(totals.items()):
                copies = f.load(self.totals[access], "double", kept)
                total = self.math.narrowed(copies, _FOLDS[op], 1)
                f.do(f"store {total}, {self.partial(task, number)}")
        return f

    def _sweep(self, band: Value) -> None:
        f, stages, front = self.f, self.kernel.stages, self.arguments.wavefront
        if self.rows is None:
            with self._iterations():
                for k in range(len(stages)):
                    self._row(k, None)
            return
        height = f.add(self.sizes[self.rows], max(stage.growths[self.rows] for stage in stages))
        top, bottom = f.stretch(band, self.word(word.BANDS), height)
        repeats = f.add(self.word(word.ITERATIONS), -1) if self.kernel.feeds else 0
        first = f.add(top, -max(front.above), f.times(repeats, -front.more_above))
        last = f.add(bottom, max(front.below), f.times(repeats, front.more_below))
        last = f.add(f.smaller(last, height), max(front.lags), f.times(repeats, front.lag))
        pace = self.word(word.PACE)
        with f.loop(f.larger(first, 0), last, pace) as leading, self._iterations():
            later = f.add(repeats, f.times(self.iteration, -1)) if self.kernel.feeds else 0
            for k, stage in enumerate(stages):
                due = f.add(leading, -front.lags[k], f.times(self.iteration, -front.lag))
                start = f.add(top, -front.above[k], f.times(later, -front.more_above))
                stop = f.add(bottom, front.below[k], f.times(later, front.more_below))
                start, stop = f.larger(start, 0), f.smaller(stop, self._extent(stage, self.rows))
                with f.loop(f.larger(start, due), f.smaller(stop, f.add(due, pace))) as row:
                    self.at[self.rows] = row
                    has_margin = front.above[k] or front.below[k]
                    self._row(k, self._between(top, row, bottom) if has_margin else None)

    @contextmanager
    def _iterations(self) -> Iterator[None]:
        self.iteration: Integer = 0
        with ExitStack() as stack:
            if self.kernel.feeds:
                self.iteration = stack.enter_context(self.f.loop(0, self.word(word.ITERATIONS)))
            yield

    def _row(self, k: int, is_own: Value | None) -> None:
        """Only the border of an image needs masks. Margins count towards no total."""
        f, lanes, columns, stage = self.f, self.lanes, self.columns, self.kernel.stages[k]
        self.stage, self.is_own, self.order = stage, is_own, ordered(stage.code, columns)
        # Addresses recur many times in a stage.
        self._row_address = functools.cache(self._new_row_address)
        if columns is None:
            return self._body(None)
        own, trays = Index(columns, 0, stage.growths[columns]), self.arguments.trays[k]
        bounds = [line.detail for line in stage.code if line.op == "inside"]
        reads = [own, *bounds, *(i for access in stage.accesses("load") for i in access.indices)]
        reads = [index for index in reads if index.loop == columns]
        first = -(min(index.offset for index in reads) // lanes) * lanes
        room = f.add(self.sizes[columns], min(i.growth - i.offset for i in reads) - first)
        with ExitStack() as stack:
            for loop in range(self.kernel.outer + 1, columns):
                self.at[loop] = stack.enter_context(f.loop(0, self._extent(stage, loop)))
            stack.enter_context(served(f, self._lay_trays(trays or [])))
            middle = integer(0)
            if trays is None:
                middle = f.binary("and", f.larger(room, 0), -lanes)
                for index in (index for index in bounds if index.loop != columns):
                    middle = f.select(self._within(index), middle, 0)
                with f.loop(first, f.add(middle, first), lanes) as self.at[columns]:
                    self._body(None)
            with f.loop(0, f.binary("sub", self._extent(stage, columns), middle), lanes) as rest:
                is_left = f.compare("icmp slt", rest, first)
                self.at[columns] = column = f.select(is_left, rest, f.add(rest, middle))
                self._body(Edge(f, self.target, lanes, column, self.sizes[columns], own))

    def _lay_trays(self, rows: list[Row]) -> list[Copy]:
        """A row that lies in a ring in this iteration stays there."""
        f, copies = self.f, []
        self._trays: dict[Access, Value] = {}
        for number, (first, growth, is_written) in enumerate(rows):
            base = _STORED[self.kernel.buffers[first.buffer].dtype]
            end = f.offset(self.rings, self.word(word.THREAD_BYTES), "i8")
            tray = f.offset(end, f.times(self.word(word.TRAY_BYTES), -1 - number), "i8")
            row = self._row_address(first, base)
            size = integer(f.times(f.add(self.sizes[-1], growth), _BYTES[base]))
            is_needed = f.compare("icmp eq", integer(self._places(first.buffer)[2]), -1)
            self._trays[first] = f.select(is_needed, tray, row)
            copies.append(Copy(is_written, is_needed, row, tray, size))
        return copies

    def _body(self, edge: Edge | None) -> None:
        self.edge, values = edge, dict[int, Value]()
        for number in self.order:
            line = self.stage.code[number]
            operands = [values[k] for k in line.operands]
            if line.op == "store":
                self._store(line.detail, line.dtype, *operands)
            elif line.op in _FOLDS:
                self._accumulate(line.detail, line.op, *operands)
            else:
                values[number] = self._value(line, operands)
        if edge:
            edge.finish()

    def _value(self, line: Instruction, operands: list[Value]) -> Value:
        base, detail = TYPES[line.dtype], line.detail
        match line.op:
            case "constant":
                return constant(detail, base)
            case "number":
                return self.math.cast(self.word(self.arguments.numbers + detail, "double"), base)
            case "inside":
                return self._inside(detail)
            case "load":
                return self._load(detail, line.dtype)
            case "select" if operands[0].name == "true":
                return operands[1]
        return self.math.apply(line.op, base, *operands)

    def _inside(self, index: Index) -> Value:
        if self.edge and index.loop == self.columns:
            return self.edge.mask(index)
        return self._within(index) if self.edge or self.columns is None else constant(1, "i1")

    def _within(self, index: Index) -> Value:
        assert index.loop is not None
        f, position = self.f, self.f.add(self.at[index.loop], index.offset)
        return f.compare("icmp ult", position, f.add(self.sizes[index.loop], index.growth))

    def _load(self, access: Access, dtype: str) -> Value:
        f, base = self.f, _STORED[dtype]
        address, column = self._address(access, base)
        if column is not None and self.edge and not self._has_room(access):
            x = self.edge.load(address, base, column)
        else:
            lanes = 1 if column is None else self.lanes
            x = f.pure(f"load {type_name(base, lanes)}, {address}, align 1", base, lanes, address)
        return f.compare("icmp ne", x, 0) if dtype == "i1" else x

    def _store(self, access: Access, dtype: str, x: Value) -> None:
        f, (address, column) = self.f, self._address(access, _STORED[dtype])
        x = f.splat(f.convert("zext", x, "i8") if dtype == "i1" else x, self.lanes)
        if column is not None and self.edge and not self._has_room(access):
            self.edge.store(x, address)
        else:
            f.store(x, address)

    def _has_room(self, access: Access) -> bool:
        """Whether it is to scratch memory, where a vector may reach past the ends of a row."""
        is_ring = self.kernel.buffers[access.buffer].role == "temporary"
        return is_ring or row_start(access, len(self.sizes) - 1) in self._trays

    def _accumulate(self, access: Access, op: str, x: Value) -> None:
        f, masks = self.f, [self.is_own, self.edge.mask(self.edge.own) if self.edge else None]
        for mask in filter(None, masks):
            x = f.select(mask, x, constant(_STARTS[op], x.base))
        x = self.math.narrowed(f.splat(x, self.lanes), _FOLDS[op], self.total_lanes)
        x = self.math.cast(x, "double")
        address = self.totals[access]
        if self.columns is not None:
            turn = f.binary("and", self.at[self.columns], self.lanes * (_TURNS - 1))
            address = f.offset(address, f.times(turn, 8 * self.total_lanes // self.lanes), "i8")
        running = f.load(address, "double", self.total_lanes)
        f.store(self.math.apply(_FOLDS[op], "double", running, x), address)

    def _address(self, access: Access, base: str) -> tuple[Value, Index | None]:
        """Also the index along which it reads a vector, if it does."""
        f, columns = self.f, self.columns
        for index in access.indices:
            if columns is not None and index.loop == columns:
                first = row_start(access, columns)
                row = self._trays.get(first) or self._row_address(first, base)
                return f.offset(f.offset(row, self.at[columns], base), index.offset, base), index
        return self._row_address(access, base), None

    def _new_row_address(self, access: Access, base: str) -> Value:
        """Rows outside of the buffer are clamped into it. Columns are left to the masks."""
        f, steps, (start, strides, row_mask) = self.f, [], self._places(access.buffer)
        for (loop, offset, growth), stride in zip(access.indices, strides, strict=True):
            position: Integer = offset
            if loop is not None:
                position = f.add(self.at[loop], offset)
                if offset < 0:
                    position = f.larger(position, 0)
                if max(offset, 0) > growth - self.stage.growths[loop]:
                    position = f.smaller(position, f.add(self.sizes[loop], growth - 1))
                if loop == self.rows and row_mask != -1:
                    position = f.binary("and", position, row_mask)
            steps.append(f.times(position, stride))
        return f.offset(start, f.add(*steps), base)

    def _place(self, buffer: int) -> tuple[Value, list[Value], Integer]:
        """Its address, strides and row mask. Of a repeating kernel, only the first iteration
        reads the tensors and only the last writes them."""
        f, layout, feeds = self.f, self.arguments, self.kernel.feeds
        ring = next((output for output, source in feeds if source == buffer), buffer)

        def strides(first: int) -> list[Value]:
            return [self.word(first + 1 + k) for k in range(self.kernel.buffers[buffer].ndim)]

        if ring not in layout.rings:
            return self.word(layout.tensors[buffer], "ptr"), strides(layout.tensors[buffer]), -1
        iteration = self.iteration if ring == buffer else f.add(self.iteration, -1)
        skipped = f.times(iteration, self.word(word.ITERATION_BYTES))
        start = f.offset(self.rings, f.add(self.word(layout.rings[ring]), skipped), "i8")
        in_ring = strides(layout.rings[ring])
        mask = self.word(layout.rings[ring] + 1 + len(in_ring))
        if buffer not in layout.tensors:
            return start, in_ring, mask
        end = f.add(self.word(word.ITERATIONS), -1) if ring == buffer else 0
        is_end, first = f.compare("icmp eq", integer(self.iteration), end), layout.tensors[buffer]
        return (
            f.select(is_end, self.word(first, "ptr"), start),
            [f.select(is_end, a, b) for a, b in zip(strides(first), in_ring, strict=True)],
            f.select(is_end, -1, mask),
        )

    def _extent(self, stage: Stage, loop: int) -> Value:
        return self.f.add(self.sizes[loop], stage.growths[loop])

    def _between(self, start: Value, x: Value, stop: Value) -> Value:
        f = self.f
        return f.binary("and", f.compare("icmp sge", x, start), f.compare("icmp slt", x, stop))
