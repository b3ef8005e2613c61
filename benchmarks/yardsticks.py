"""Times every model, term, operator, gradient mode and command beside a yardstick, at two sizes.

A yardstick is the job's specialist, a plain loop by hand, or the same call at a neighbouring size.
The two sides take turns, and each has its best time once its kernels are compiled.
"""

import argparse
import contextlib
import statistics
import sys
import tempfile
from pathlib import Path

import torch
import yardsticks_command
import yardsticks_gradients
import yardsticks_models
import yardsticks_parts
import yardsticks_specialists
from common import Pair, table, timed

GROUPS = {
    "specialists": yardsticks_specialists.rows,
    "models": yardsticks_models.rows,
    "gradients": yardsticks_gradients.rows,
    "terms": yardsticks_parts.terms,
    "operators": yardsticks_parts.operators,
    "counts": yardsticks_parts.counts,
    "commands": yardsticks_command.rows,
}
# Seconds after which a pair takes no further turn.
BUDGET = 0.4


def seconds(pair: Pair) -> tuple[float, float]:
    turns = [[timed(side)[0] for side in (pair.ours, pair.theirs)]]
    while len(turns) < 2 or sum(map(sum, turns[1:])) < BUDGET:
        turns.append([timed(side)[0] for side in (pair.ours, pair.theirs)])
    ours, theirs = map(min, zip(*turns, strict=True))
    return ours, pair.times * theirs


def cells(found: Pair | list[Pair]) -> list[str]:
    """Our milliseconds, and our time over the yardstick's. Several pairs give geometric means."""
    pairs = found if isinstance(found, list) else [found]
    ours, theirs = map(statistics.geometric_mean, zip(*map(seconds, pairs), strict=True))
    note = f" ({pairs[0].note})" if pairs[0].note else ""
    return [f"{1e3 * ours:,.{int(ours < 0.01)}f}", f"{ours / theirs:.2f}{note}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder as docs/quality.md describes it")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of groups' or rows' names")
    options = parser.parse_args()
    data = options.data and options.data.resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for group, rows in GROUPS.items():
            lines = []
            for name, yardstick, build, sizes in rows(data):
                if any(part in f"{group} {name}" for part in options.only):
                    torch.manual_seed(0)
                    with torch.set_grad_enabled(group == "gradients"):
                        figures = [cell for size in sizes for cell in cells(build(size))]
                    lines.append([name, yardstick, " and ".join(map(str, sizes)), *figures])
                    print(*lines[-1], sep=" | ", file=sys.stderr)
            if lines:
                table([group, "yardstick", "sizes", "ms", "ratio", "ms", "ratio"], lines)


if __name__ == "__main__":
    main()
