"""Total seconds of a new process's calls of one ROF solve, for each setting of `compile`."""

import json
import sys
import tempfile

from common import in_new_process, table, timed
from problems import rof

from torchpd import PrimalDualSolver

SIZE, CALLS = 128, (1, 30, 100, 300, 1000)

if len(sys.argv) > 1:
    problem, solver = rof(SIZE), PrimalDualSolver(compile=json.loads(sys.argv[1]))
    times = [timed(lambda: solver(problem.energy(), problem.start()))[0] for _ in range(CALLS[-1])]
    print([sum(times[:count]) for count in CALLS])
    sys.exit()

plain = in_new_process(__file__, "false")
rows = [["False", *(f"{seconds:.2f}" for seconds in plain)]]
with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
    for cache in ("cold", "cached"):
        fixed = in_new_process(__file__, "true", TORCHINDUCTOR_CACHE_DIR=first, TMPDIR=first)
        folder = second if cache == "cold" else first
        auto = in_new_process(__file__, '"auto"', TORCHINDUCTOR_CACHE_DIR=folder, TMPDIR=folder)
        rows.append([f"True, {cache}", *(f"{seconds:.2f}" for seconds in fixed)])
        cells = [
            f"{a:.2f} ({a / min(p, f):.1f}×)" for a, p, f in zip(auto, plain, fixed, strict=True)
        ]
        rows.append([f"auto, {cache}", *cells])
table([f"`compile`, ROF {SIZE}²", *(f"{count} calls" for count in CALLS)], rows)
