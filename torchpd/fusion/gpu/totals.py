"""The second level of a kernel's totals, which adds up the programs' shares in `partials`.

A program adds up one entry of one total, in a fixed order. Atomic additions would vary theirs.
"""

from __future__ import annotations

import functools

from torchpd.fusion.gpu.source import Source, as_source, pointer
from torchpd.fusion.kernel import Access, Kernel

_LANES = 1024


@functools.lru_cache(maxsize=1024)
def emit(kernel: Kernel, is_wide: bool) -> Source:
    """Write the source, which takes a program for each total and each position of the outer loops.

    Stage `s` has left `shares{s}` shares for each such position, from `start{s}` on.
    """
    totals = [
        (s, row, line.op, line.detail)
        for s, stage in enumerate(kernel.stages)
        for row, line in enumerate(stage.totals)
    ]
    loops, count = range(kernel.outer), "i64" if is_wide else "i32"
    signature = {"partials": "i64"} | {f"n{loop}": count for loop in loops}
    lines = [
        f"total = tl.program_id(0) % {len(totals)}",
        f"rest = (tl.program_id(0) // {len(totals)}).to(tl.int{count[1:]})",
        f"tasks = {' * '.join(f'n{loop}' for loop in loops) or '1'}",
        "first = rest * 0",
        "shares = first",
    ]
    for loop in reversed(loops):
        # `m` is how much of this loop goes into one entry: all of it, or one position.
        lines += [f"i{loop} = rest % n{loop}", f"rest = rest // n{loop}", f"m{loop} = n{loop}"]
    for number, (stage, row, _, access) in enumerate(totals):
        signature |= {f"start{stage}": count, f"shares{stage}": count}
        start = f"start{stage} + {row} * tasks * shares{stage}"
        lines.append(f"first = tl.where(total == {number}, {start}, first)")
        lines.append(f"shares = tl.where(total == {number}, shares{stage}, shares)")
        for axis, index in enumerate(access.indices):
            if index.loop is not None:
                is_kept = f"(total == {number}) & (b{access.buffer}_{axis} != 0)"
                lines.append(f"m{index.loop} = tl.where({is_kept}, 1, m{index.loop})")
    lines += _added_up(loops)
    for number, (*_, op, access) in enumerate(totals):
        address = _address(kernel, access, signature)
        lines.append(f"tl.store({address}, found_{op}, (total == {number}) & (count > 0))")
    return as_source(signature, lines)


def _added_up(loops: range) -> list[str]:
    """Along a loop that is summed over, only the program at its first position has work."""
    lines = ["count = shares"]
    lines += [f"count = tl.where((m{k} == 1) | (i{k} == 0), count * m{k}, 0)" for k in loops]
    body = [
        f"lane = done + tl.arange(0, {_LANES})",
        "place = first + lane % shares",
        "others = lane // shares",
        "pitch = shares",
    ]
    for k in reversed(loops):
        body += [
            f"place += (i{k} + others % m{k}) * pitch",
            f"others = others // m{k}",
            f"pitch = pitch * n{k}",
        ]
    body += [
        f"share = tl.load({pointer('partials', 'f64')} + place, lane < count, 0.0)",
        "sums += share",
        # A NaN gets in, and then stays.
        "peaks = tl.where((lane < count) & ((share > peaks) | (share != share)), share, peaks)",
        f"done += {_LANES}",
    ]
    return [
        *lines,
        f"sums = tl.full([{_LANES}], 0.0, tl.float64)",
        f'peaks = tl.full([{_LANES}], float("-inf"), tl.float64)',
        "done = count * 0",
        "while done < count:",
        *(f"    {line}" for line in body),
        "found_sum = tl.sum(sums, 0)",
        "found_amax = tl.max(peaks, 0) + tl.sum(tl.where(peaks != peaks, peaks, 0.0), 0)",
    ]


def _address(kernel: Kernel, access: Access, signature: dict[str, str]) -> str:
    signature[name := f"b{access.buffer}"] = "i64"
    parts = [pointer(name, kernel.buffers[access.buffer].dtype)]
    for axis, index in enumerate(access.indices):
        if index.loop is not None or index.offset:
            signature[f"{name}_{axis}"] = "i64"
            position = index.offset if index.loop is None else f"i{index.loop}"
            parts.append(f"{position} * {name}_{axis}")
    return " + ".join(parts)
