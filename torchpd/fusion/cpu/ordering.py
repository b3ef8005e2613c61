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
        is_vector = op == "load" and any(index.loop == columns for index in detail.indices)
        varies.append(is_vector or any(varies[k] for k in operands))
        for k in operands:
            readers[k].add(number)
    # What is the same all along a row is computed before the loop.
    order = {k: None for k, line in enumerate(code) if not varies[k] and readers[k]}
    for first in range(len(code)):
        pending = [first]
        while pending:
            if (number := pending.pop()) in order:
                continue
            operands = code[number].operands
            if number != first and any(k not in order for k in operands):
                continue
            order[number] = None
            for k in operands:
                readers[k].discard(number)
            pending += (
                min(readers[k]) for k in (*operands, number) if varies[k] and len(readers[k]) == 1
            )
    return list(order)
