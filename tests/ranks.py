"""What each rank runs in test_distributed.py. A failed assertion fails its process."""

import pytest
import torch
import torch.distributed as dist

# DDP would import it later, and its default arguments would then keep the group's threads alive
# until the interpreter exits, where they can abort the process.
import torch.distributed.nn
from torch.testing import assert_close

from torchpd import PrimalDualSolver, Variable
from torchpd.distributed import Slab
from torchpd.models import Deconvolve, Denoise
from torchpd.operators import Blur, Convolution, Downsample, Fourier
from torchpd.terms import L1, L2, TGV, TV, Box, Huber, Simplex, SquaredL2

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
dist.init_process_group("gloo")
u, fixed = Variable("u"), PrimalDualSolver(30, None)
image, volume = torch.rand(2, 2, 50, 9), torch.rand(1, 1, 13, 6, 7)
low, kernel, filters = torch.rand(2, 2, 25, 4), torch.rand(4, 3) / 6, torch.randn(3, 2, 3, 3)
kernel /= kernel.sum()


def compare(slab, energy, start, solver=fixed):
    """`energy(cut)` states the energy of the data that `cut` hands it."""
    whole = solver.solve(energy(lambda x, stride=1: x), start)
    part = solver.solve(energy(slab.take), slab.take(start), slab=slab)
    assert_close(slab.gather(part.x), whole.x, rtol=0, atol=1e-10)
    assert_close(part.energy, whole.energy)
    assert_close(part.iterations, whole.iterations)


def tgv(cut):
    return SquaredL2(u - cut(image)) + TGV(u, 0.2 * cut(image[:, :1]))


def blurred(cut):
    data = L1(Blur(kernel) @ u - cut(image))
    return data + Huber(Convolution(filters) @ u, 0.1, 0.1) + Simplex(u)


def enlarged(cut):
    return SquaredL2(Downsample(2) @ Blur(kernel) @ u - cut(low, 2)) + TV(u, 0.01) + Box(u, 0, 1)


compare(Slab(50), tgv, image)
compare(Slab(50), tgv, image, PrimalDualSolver())
compare(Slab(50, halo=4), blurred, image)
compare(Slab(50, halo=6, align=2), enlarged, image[..., :8])

slab = Slab(13, ndim=3)
model = Denoise(ndim=3, solver=fixed)
assert_close(slab.gather(model(slab.take(volume), slab=slab)), model(volume), rtol=0, atol=1e-10)
slab, model = Slab(50, halo=6), Deconvolve(solver=fixed)
found = slab.gather(model(slab.take(image), kernel, slab=slab))
assert_close(found, model(image, kernel), rtol=0, atol=1e-10)

slab = Slab(50)
f = slab.take(image)
for energy, message in [
    (L1(Fourier() @ u), "Fourier in L1 is not local"),
    (L1(Blur(kernel, "circular") @ u), "wraps around"),
    (L2(u - f), "L2 is not pointwise"),
    (L1(Blur(kernel) @ u), "needs halo=4"),
    (L1(u - f.clone().requires_grad_()), "no gradient"),
]:
    with pytest.raises(ValueError, match=message):
        fixed(energy, f, slab=slab)
with pytest.raises(ValueError, match="thinner than its halo"):
    Slab(9, halo=6)

# The samples differ in difficulty, so the ranks stop after different counts.
rank, ranks = dist.get_rank(), dist.get_world_size()
batch = torch.rand(ranks, 1, 8, 8) * 4.0 ** -torch.arange(ranks).view(-1, 1, 1, 1)
for mode in ("unrolled", "checkpoint", "implicit"):
    layer = Denoise(0.05, solver=PrimalDualSolver(gradient=mode), learnable=True)
    network = torch.nn.Sequential(torch.nn.Conv2d(1, 1, 3), layer)
    expected = torch.autograd.grad(network(batch).square().mean(), list(network.parameters()))
    parallel = torch.nn.parallel.DistributedDataParallel(network)
    for _ in range(2):
        network.zero_grad()
        parallel(batch[[rank]]).square().mean().backward()
    assert_close(tuple(p.grad for p in network.parameters()), expected)
    del parallel
dist.destroy_process_group()
print("all checks passed")
