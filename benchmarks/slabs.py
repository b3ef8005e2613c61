"""ROF on a 256³ volume in slabs, with one thread per rank: time, and memory per rank."""

import os
import socket

import torch
import torch.distributed as dist
from common import in_new_process, peak_memory, table, timed

from torchpd import PrimalDualSolver, Variable
from torchpd.distributed import Slab
from torchpd.terms import TV, SquaredL2

SIZE, ITERATIONS = 256, 30


def one_rank() -> None:
    dist.init_process_group("gloo")
    slab, u = Slab(SIZE, ndim=3), Variable("u")
    f = torch.rand(slab.take(torch.empty(1, 1, SIZE, SIZE, SIZE, device="meta")).shape)

    def solve(count: int) -> None:
        solver = PrimalDualSolver(count, None)
        solver(SquaredL2(u - f) + TV(u, 0.1, ndim=3), f, slab=slab)

    solve(7)
    dist.barrier()
    seconds, megabytes = timed(lambda: peak_memory(lambda: solve(ITERATIONS)))
    worst = slab.combine_max(torch.tensor([seconds, megabytes + f.nbytes / 2**20]))
    if slab.rank == 0:
        print(worst.tolist())
    dist.destroy_process_group()


def launch(ranks: int) -> list[float]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = "--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"
    launcher = "-m", "torch.distributed.run", f"--nproc-per-node={ranks}", *address
    return in_new_process(*launcher, __file__, OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo")


if "RANK" in os.environ:
    one_rank()
else:
    results = {ranks: launch(ranks) for ranks in (1, 2)}
    table(
        ["ranks", f"seconds for {ITERATIONS} iterations", "gain", "MB per rank"],
        [
            [ranks, f"{seconds:.2f}", f"{results[1][0] / seconds:.2f}", f"{megabytes:,.0f}"]
            for ranks, (seconds, megabytes) in results.items()
        ],
    )
