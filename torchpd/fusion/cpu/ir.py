"""Writes a function in LLVM's text form.

Each pure instruction goes, once, into the outermost block in which its operands exist. That is
all the optimisation that these loops need, so none of LLVM's slow passes has to run.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager


class Value:
    """`base` is the type of one lane, and `depth` counts the blocks around its definition."""

    __slots__ = ("base", "depth", "lanes", "name", "type")

    def __init__(self, name: str, base: str, lanes: int = 1, depth: int = 0) -> None:
        self.name, self.base, self.lanes, self.depth = name, base, lanes, depth
        self.type = type_name(base, lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


Integer = Value | int


def type_name(base: str, lanes: int) -> str:
    return base if lanes == 1 else f"<{lanes} x {base}>"


def integer(x: Integer, base: str = "i64") -> Value:
    return x if isinstance(x, Value) else Value(str(x), base)


class Function:
    """`void name(ptr %arguments)`."""

    def __init__(self, name: str) -> None:
        self.name, self.arguments = name, Value("%arguments", "ptr")
        self.declarations: dict[str, None] = {}
        self._blocks: list[tuple[list[str], dict[str, Value]]] = [([], {})]
        self._serials = itertools.count()
        self._words: dict[int, Value] = {}

    def text(self) -> str:
        body = "\n".join(self._blocks[0][0])
        return f"define void @{self.name}(ptr %arguments) #0 {{\nentry:\n{body}\nret void\n}}"

    def pure(self, text: str, base: str, lanes: int, *operands: Value) -> Value:
        depth = 0
        for operand in operands:
            if operand.depth > depth:
                depth = operand.depth
        lines, known = self._blocks[depth]
        if text not in known:
            known[text] = value = Value(f"%v{next(self._serials)}", base, lanes, depth)
            lines.append(f"{value.name} = {text}")
        return known[text]

    def word(self, position: int, base: str = "i64") -> Value:
        """One of the function's arguments."""
        if position not in self._words:
            address = self.offset(self.arguments, position, "i64")
            self._words[position] = self.pure(f"load {base}, {address}", base, 1)
        return self._words[position]

    def here(self, text: str, base: str, lanes: int = 1) -> Value:
        """A value that depends on when it is computed."""
        value = Value(f"%v{next(self._serials)}", base, lanes, len(self._blocks) - 1)
        self.do(f"{value.name} = {text}")
        return value

    def load(self, address: Value, base: str, lanes: int = 1) -> Value:
        return self.here(f"load {type_name(base, lanes)}, {address}, align 1", base, lanes)

    def store(self, x: Value, address: Value) -> None:
        self.do(f"store {x}, {address}, align 1")

    def do(self, text: str) -> None:
        self._blocks[-1][0].append(text)

    def variable(self, base: str, lanes: int) -> Value:
        return self.pure(f"alloca {type_name(base, lanes)} ; {next(self._serials)}", "ptr", 1)

    def intrinsic(self, name: str, result: str, *operands: Value) -> str:
        """The text of a call."""
        self.declarations[f"declare {result} @{name}({', '.join(x.type for x in operands)})"] = None
        return f"call {result} @{name}({', '.join(map(str, operands))})"

    def copy(self, target: Value, source: Value, size: Value) -> None:
        is_volatile = Value("false", "i1")
        self.do(self.intrinsic("llvm.memcpy.p0.p0.i64", "void", target, source, size, is_volatile))

    def splat(self, x: Value, lanes: int) -> Value:
        if x.lanes == lanes:
            return x
        if not x.name.startswith("%"):
            return Value(f"splat ({x})", x.base, lanes)
        kind = type_name(x.base, lanes)
        first = self.pure(f"insertelement {kind} poison, {x}, i32 0", x.base, lanes, x)
        text = f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
        return self.pure(text, x.base, lanes, first)

    def part(self, x: Value, start: int, lanes: int) -> Value:
        if lanes == 1:
            return self.pure(f"extractelement {x}, i32 {start}", x.base, 1, x)
        return self.shuffled(x, x, range(start, start + lanes))

    def shuffled(self, a: Value, b: Value, lanes: Sequence[int]) -> Value:
        """These lanes of `a` followed by `b`."""
        chosen = ", ".join(f"i32 {lane}" for lane in lanes)
        text = f"shufflevector {a}, {b}, <{len(lanes)} x i32> <{chosen}>"
        return self.pure(text, a.base, len(lanes), a, b)

    def binary(self, op: str, a: Value, b: Integer, base: str | None = None) -> Value:
        b = integer(b, a.base)
        if a.lanes != b.lanes:
            a, b = (a, self.splat(b, a.lanes)) if b.lanes == 1 else (self.splat(a, b.lanes), b)
        return self.pure(f"{op} {a.type} {a.name}, {b.name}", base or a.base, a.lanes, a, b)

    def compare(self, op: str, a: Value, b: Integer) -> Value:
        return self.binary(op, a, b, "i1")

    def select(self, condition: Value, a: Integer, b: Integer) -> Value:
        operands = [condition, integer(a), integer(b)]
        lanes = max(x.lanes for x in operands)
        operands = [self.splat(x, lanes) for x in operands]
        text = f"select {', '.join(map(str, operands))}"
        return self.pure(text, operands[1].base, lanes, *operands)

    def convert(self, op: str, x: Value, base: str) -> Value:
        return self.pure(f"{op} {x} to {type_name(base, x.lanes)}", base, x.lanes, x)

    def add(self, *terms: Integer) -> Value:
        """Outer terms first, so that their partial sum is hoisted."""
        values = sorted((integer(x) for x in terms if x != 0), key=lambda x: x.depth)
        total = values[0] if values else integer(0)
        for value in values[1:]:
            total = self.binary("add", total, value)
        return total

    def times(self, a: Integer, b: Integer) -> Integer:
        if a == 0 or b == 0:
            return 0
        return a if b == 1 else b if a == 1 else self.binary("mul", integer(a), b)

    def smaller(self, a: Value, b: Integer) -> Value:
        return self.select(self.compare("icmp slt", a, b), a, b)

    def larger(self, a: Value, b: Integer) -> Value:
        return self.select(self.compare("icmp sgt", a, b), a, b)

    def offset(self, pointer: Value, count: Integer, base: str) -> Value:
        if count == 0:
            return pointer
        count = integer(count)
        return self.pure(f"getelementptr {base}, {pointer}, {count}", "ptr", 1, pointer, count)

    @contextmanager
    def loop(
        self, start: Integer, stop: Integer, step: Integer = 1, carried: list[Value] | None = None
    ) -> Iterator[Value]:
        """In the body, `carried` holds the values so far, which it replaces by the next ones.
        A loop that carries values has to run at least once."""
        k, start, stop, depth = (
            next(self._serials),
            integer(start),
            integer(stop),
            len(self._blocks),
        )
        index, firsts = Value(f"%index{k}", "i64", 1, depth), list(carried or ())
        phis = [Value(f"%carried{k}.{n}", x.base, x.lanes, depth) for n, x in enumerate(firsts)]
        enter = f"br i1 %any{k}, label %body{k}, label %after{k}"
        head = (
            f"br label %before{k}\nbefore{k}:\n%any{k} = icmp slt {start}, {stop.name}\n"
            f"{f'br label %body{k}' if carried else enter}\nbody{k}:"
        )
        tail = (
            f"br label %latch{k}\nlatch{k}:\n%next{k} = add {index}, {integer(step).name}\n"
            f"%more{k} = icmp slt i64 %next{k}, {stop.name}\n"
            f"br i1 %more{k}, label %body{k}, label %after{k}\nafter{k}:"
        )
        carried = [] if carried is None else carried
        with self._block(head, tail):
            carried[:] = phis
            yield index
            ends = zip(
                (index, *phis), (start, *firsts), (Value(f"%next{k}", "i64"), *carried), strict=True
            )
            self._blocks[-1][0][1:1] = [
                f"{x.name} = phi {x.type} [{first.name}, %before{k}], [{last.name}, %latch{k}]"
                for x, first, last in ends
            ]
        carried[:] = [Value(x.name, x.base, x.lanes, depth - 1) for x in carried]

    @contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        k = next(self._serials)
        head = f"br {condition}, label %body{k}, label %after{k}\nbody{k}:"
        with self._block(head, f"br label %after{k}\nafter{k}:"):
            yield

    @contextmanager
    def repeating(self) -> Iterator[Callable[[Value], None]]:
        """An endless loop. It gives a function that leaves the loop unless a condition holds."""
        k = next(self._serials)

        def go_on_if(condition: Value) -> None:
            rest = f"rest{next(self._serials)}"
            self.do(f"br {condition}, label %{rest}, label %after{k}\n{rest}:")

        with self._block(f"br label %body{k}\nbody{k}:", f"br label %body{k}\nafter{k}:"):
            yield go_on_if

    @contextmanager
    def claiming(self, counter: Value, stop: Value) -> Iterator[Value]:
        """A loop over the numbers that this thread draws from a shared counter."""
        k = next(self._serials)
        index = Value(f"%index{k}", "i64", 1, len(self._blocks))
        head = (
            f"br label %draw{k}\ndraw{k}:\n"
            f"{index.name} = atomicrmw add {counter}, i64 1 monotonic\n"
            f"%more{k} = icmp slt {index}, {stop.name}\n"
            f"br i1 %more{k}, label %body{k}, label %after{k}\nbody{k}:"
        )
        with self._block(head, f"br label %draw{k}\nafter{k}:"):
            yield index

    @contextmanager
    def sharing(self, threads: Value, count: Value) -> Iterator[Value]:
        """A loop up to `count`, of which a thread draws one stretch at a time. The first argument
        is the counter."""
        with (
            self.claiming(self.arguments, threads) as share,
            self.loop(*self.stretch(share, threads, count)) as index,
        ):
            yield index

    def stretch(self, share: Value, shares: Value, count: Value) -> tuple[Value, Value]:
        """Where one of so many equal shares of `count` starts and stops."""
        start, stop = (
            self.binary("udiv", self.binary("mul", count, edge), shares)
            for edge in (share, self.add(share, 1))
        )
        return start, stop

    @contextmanager
    def _block(self, head: str, tail: str) -> Iterator[None]:
        self._blocks.append(([head], {}))
        yield
        lines, _ = self._blocks.pop()
        self._blocks[-1][0].extend((*lines, tail))


def module(functions: list[Function], vector_bits: int) -> str:
    declarations = dict.fromkeys(line for f in functions for line in f.declarations)
    # Without the alignment, spilled vectors straddle cache lines.
    wishes = f'nounwind alignstack=64 "stackrealign" "min-legal-vector-width"="{vector_bits}"'
    texts = (f.text() for f in functions)
    return "\n".join([*declarations, *texts, f"attributes #0 = {{ {wishes} }}"])
