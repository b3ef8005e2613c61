"""The peers on CT and MRI, as in peers.py.

Their own projectors discretise differently, and are slower on a CPU without ASTRA. So they get
ours as a stored sparse matrix, which is built, and whose norm is found, outside the timing.
"""

from functools import partial

import deepinv
import numpy as np
import odl
import pylops
import pyproximal
import pywt
import scipy.sparse
import torch
from odl import functionals
from problems import LEVELS, WAVELET, Problem
from pyproximal.optimization.primaldual import PrimalDual

from torchpd.operators import Radon

# τ, and the share of the bound on τσ‖K‖² that goes to the gradient.
STEPS = tuple((tau, share) for tau in (0.0013, 0.002, 0.0008, 0.0005) for share in (0.5, 0.3, 0.7))


def projection_matrix(problem: Problem) -> tuple[scipy.sparse.csr_array, float]:
    """With its norm. At any one angle, a pixel meets one even and one odd detector at most."""
    shape, (detectors, views) = problem.start()["u"].shape, problem.f.shape[2:]
    index, rows, weights = torch.arange(detectors).double(), [], []
    probes = torch.stack([index % 2, index % 2 * index, 1 - index % 2, (1 - index % 2) * index])
    for view, angle in enumerate(problem.operator):
        smeared = Radon(angle[None]).adjoint(probes[None, :, :, None], (1, 4, *shape[2:]))
        weight, moment = smeared.reshape(2, 2, -1).unbind(1)
        rows.append((moment / weight).nan_to_num().round().long() * views + view)
        weights.append(weight.float())
    rows, weights = torch.cat(rows).numpy(), torch.cat(weights).numpy()
    columns = np.broadcast_to(np.arange(shape.numel(), dtype="i4"), rows.shape)
    entries = weights[weights > 0], (rows[weights > 0].astype("i4"), columns[weights > 0])
    matrix = scipy.sparse.csr_array(entries, (detectors * views, shape.numel()))
    return matrix, float(scipy.sparse.linalg.svds(matrix, 1)[1][0])


def _with_steps(run, norm: float) -> dict:
    """The gradient is scaled up, which gives each dual its own step."""
    return {
        f"τ={tau}, share={share}": partial(
            run, tau, (1 - share) / (tau * norm**2), norm * (share / (1 - share) / 8) ** 0.5
        )
        for tau, share in STEPS
    }


def tomography_by_pyproximal(problem: Problem) -> dict:
    (matrix, norm), start = projection_matrix(problem), problem.start()["u"]
    transposed, f = matrix.T.tocsr(), problem.f.numpy().ravel()
    A = pylops.FunctionOperator(matrix.dot, transposed.dot, *matrix.shape, dtype="float32")
    G = pylops.Gradient(tuple(start.shape[2:]), kind="forward", dtype="float32")

    def run(tau: float, sigma: float, scale: float, n: int) -> dict[str, torch.Tensor]:
        terms = [pyproximal.L2(b=f), pyproximal.L21(2, problem.weight / scale)]
        dual, K = pyproximal.VStack(terms, [f.size, G.shape[0]]), pylops.VStack([A, scale * G])
        x = PrimalDual(pyproximal.Box(0), dual, K, start.numpy().ravel(), tau, sigma, niter=n)
        return {"u": torch.as_tensor(x).reshape(start.shape)}

    return _with_steps(run, norm)


class _OdlMatrix(odl.Operator):
    def __init__(self, domain, codomain, matrix, transposed) -> None:
        super().__init__(domain, codomain, linear=True)
        self.matrix, self.transposed = matrix, transposed

    def _call(self, x):
        return (self.matrix @ x.asarray().ravel()).reshape(self.range.shape)

    @property
    def adjoint(self):
        return _OdlMatrix(self.range, self.domain, self.transposed, self.matrix)


def tomography_by_odl(problem: Problem) -> dict:
    (matrix, norm), shape = projection_matrix(problem), problem.start()["u"].shape[2:]
    space = odl.uniform_discr([0, 0], shape, shape, dtype="float32")
    A = _OdlMatrix(space, odl.rn(matrix.shape[0], dtype="float32"), matrix, matrix.T.tocsr())
    G = odl.Gradient(space, pad_mode="symmetric")
    data = 0.5 * functionals.L2NormSquared(A.range).translated(problem.f.numpy().ravel())

    def run(tau: float, sigma: float, scale: float, n: int) -> dict[str, torch.Tensor]:
        variation = problem.weight / scale * functionals.GroupL1Norm(G.range)
        dual, K = functionals.SeparableSum(data, variation), odl.BroadcastOperator(A, scale * G)
        x = space.zero()
        odl.solvers.pdhg(x, functionals.IndicatorNonnegativity(space), dual, K, n, tau, sigma)
        return {"u": torch.as_tensor(x.asarray())[None, None]}

    return _with_steps(run, norm)


def shrunk_wavelets(x: np.ndarray, amount: float) -> np.ndarray:
    bands = pywt.wavedec2(x, WAVELET, "periodization", LEVELS)
    flat, slices = pywt.coeffs_to_array(bands)
    bands = pywt.array_to_coeffs(pywt.threshold(flat, amount), slices, "wavedec2")
    return pywt.waverec2(bands, WAVELET, "periodization")


class _WaveletPrior(deepinv.optim.Prior):
    """deepinv's own is not periodic, and shrinks real and imaginary parts apart."""

    def prox(self, x, *_, gamma, **__):
        return torch.as_tensor(shrunk_wavelets(x[0, 0].numpy(), float(gamma)))[None, None]


def resonance_by_deepinv(problem: Problem) -> dict:
    maps, conjugate = problem.operator, problem.operator.conj().resolve_conj()
    mask, start = problem.sampled.to(maps.dtype), problem.start()["u"]
    physics = deepinv.physics.LinearPhysics(
        lambda x, **_: mask * torch.fft.fft2(maps * x, norm="ortho"),
        lambda y, **_: (conjugate * torch.fft.ifft2(mask * y, norm="ortho")).sum(1, keepdim=True),
    )

    def run(n: int) -> dict[str, torch.Tensor]:
        # The maps are normalised, so a step of one is the longest.
        fidelity, prior = deepinv.optim.L2(), _WaveletPrior()
        solver = deepinv.optim.FISTA(fidelity, prior, problem.weight, 1.0, max_iter=n)
        return {"u": solver(problem.f, physics, init=(start, start))}

    return {"FISTA": run}
