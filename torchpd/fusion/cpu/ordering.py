"""Orders the instructions of a stage so that few values wait for a register at once."""

from __future__ import annotations

from collections.abc import Sequence

from torchpd.fusion.kernel import Instruction


def ordered(code: Sequence[Instruction], columns: int | None) -> list[int]:
    """The given order, but an instruction moves up to where it can end the life of a value.

    One result after another, the channels under one norm would all wait for their turn.
    """
    readers: list[set[int]] = [set() for _ in code]
    varies: list[bool] = []
    for number, (op, _, operands, detail) in enumerate(code):
        is_vector = op == "load" and columns in [index.loop for index in detail.indices]
        varies.append(is_vector)
        for k in operands:
            readers[k].add(number)
            varies[number] |= varies[k]
    # What is the same all along a row is computed before the loop.
    order = {k: None for k, line in enumerate(code) if not varies[k] and readers[k]}
    pending = list(reversed(range(len(code))))
    while pending:
        number = pending.pop()
        operands = code[number].operands
        if number in order or not all(map(order.__contains__, operands)):
            continue
        order[number] = None
        for k in (*operands, number):
            readers[k].discard(number)
            if varies[k] and len(readers[k]) == 1:
                pending += readers[k]
    return list(order)
