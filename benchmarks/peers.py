"""Each peer's ways to solve a problem: `{setting: run}`, where `run(n)` iterates n times.

A peer that cannot state a problem has none. Step ratios come as a grid, the best of which is
used, and circular deconvolution gets its exact Fourier prox.
"""

from collections.abc import Callable
from functools import partial

import deepinv
import numpy as np
import odl
import peers_scanners
import pylops
import pyproximal
import scipy.fft
import torch
from odl import functionals
from peers_specialists import by_admm, by_sigpy
from problems import Problem
from pyproximal.optimization.primal import ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from skimage.restoration import denoise_tv_chambolle

Runs = dict[str, Callable[[int], dict[str, torch.Tensor]]]
TAUS = {
    "rof": (0.025, 0.04, 0.06, 0.1),
    "deconvolution": (8, 15, 30),
    "tv-l1": (0.04, 0.08, 0.16),
    "tgv": (0.02, 0.04, 0.08),
    "labels": (4, 10, 25),
}


def fourier_prox(problem: Problem) -> Callable[[np.ndarray, float], np.ndarray]:
    f, kernel = problem.f[0, 0].numpy(), problem.operator.numpy()
    centred = np.roll(np.pad(kernel, (0, len(f) - len(kernel))), -(len(kernel) // 2), (0, 1))
    spectrum = scipy.fft.rfft2(centred)
    pull, power = spectrum.conj() * scipy.fft.rfft2(f), np.abs(spectrum) ** 2

    def prox(v: np.ndarray, tau: float) -> np.ndarray:
        with scipy.fft.set_workers(torch.get_num_threads()):
            pulled = scipy.fft.rfft2(v.reshape(f.shape)) + float(tau) * pull
            return scipy.fft.irfft2(pulled / (1 + float(tau) * power), f.shape).reshape(v.shape)

    return prox


def planes(problem: Problem) -> list[torch.Tensor]:
    return list(problem.f.flatten(0, 1))


def joined(problem: Problem, results: list) -> dict[str, torch.Tensor]:
    return {"u": torch.stack([torch.as_tensor(x) for x in results]).reshape(problem.f.shape)}


def scikit_image(problem: Problem) -> Runs:
    def run(n: int) -> dict[str, torch.Tensor]:
        denoise = partial(denoise_tv_chambolle, weight=problem.weight, eps=0, max_num_iter=n)
        return joined(problem, [denoise(f.numpy()) for f in planes(problem)])

    return {"Chambolle": run} if problem.kind == "rof" else {}


def deep_inverse(problem: Problem) -> Runs:
    def run(tau: float, rho: float, n: int) -> dict[str, torch.Tensor]:
        denoiser = deepinv.models.TVDenoiser(tau=tau, rho=rho, n_it_max=n, crit=0)
        return {"u": denoiser(problem.f, problem.weight)}

    def fista(n: int) -> dict[str, torch.Tensor]:
        A = problem.operator
        physics = deepinv.physics.LinearPhysics(lambda x, **_: x @ A.T, lambda y, **_: y @ A)
        step = 1 / physics.compute_sqnorm(problem.f @ A, max_iter=40, verbose=False).item()
        prior, fidelity = deepinv.optim.L1Prior(), deepinv.optim.L2()
        solver = deepinv.optim.FISTA(fidelity, prior, problem.weight, 0.95 * step, max_iter=n)
        return {"u": solver(problem.f, physics)}

    if problem.kind == "mri":
        return peers_scanners.resonance_by_deepinv(problem)
    if problem.kind == "sparse":
        return {"FISTA": fista}
    taus = TAUS["rof"] if problem.kind == "rof" else ()
    return {f"τ={tau}, ρ={rho}": partial(run, tau, rho) for tau in taus for rho in (1.8, 1.9)}


def py_proximal(problem: Problem) -> Runs:
    if problem.kind in ("ct", "mri"):
        return peers_scanners.tomography_by_pyproximal(problem) if problem.kind == "ct" else {}
    kind, f, weight = problem.kind, problem.f.numpy().ravel(), problem.weight
    shape, size = problem.f.shape, f.size

    def fista(n: int) -> dict[str, torch.Tensor]:
        A = pylops.MatrixMult(problem.operator.numpy(), dtype="float32")
        v = np.ones(A.shape[1], "f")
        for _ in range(40):
            v = A.rmatvec(A.matvec(v / np.linalg.norm(v)))
        step = float(0.95 / np.linalg.norm(v))
        smooth, rough = pyproximal.L2(Op=A, b=f), pyproximal.L1(weight)
        x = ProximalGradient(smooth, rough, 0 * v, tau=step, niter=n, acceleration="fista")
        return {"u": torch.as_tensor(x)[None]}

    if kind == "sparse":
        return {"FISTA": fista}

    axes = range(len(shape) - 1, 1, -1)
    d = [
        pylops.FirstDerivative(tuple(shape), axis, kind="forward", dtype="float32") for axis in axes
    ]
    K, dual, start = (
        pylops.VStack(d),
        pyproximal.L21(len(d), weight),
        problem.start()["u"].numpy().ravel(),
    )
    primal, bound = (pyproximal.L1(g=f) if kind == "tv-l1" else pyproximal.L2(b=f)), 4 * len(d)
    if kind == "deconvolution":
        primal.prox = fourier_prox(problem)
    elif kind == "labels":
        primal = pyproximal.Simplex(
            size, 1.0, (shape[1], size // shape[1]), 0, call=False, engine="numba"
        )
    elif kind == "tgv":
        one, zero, s = (
            pylops.Identity(size, dtype="float32"),
            pylops.Zero(size, dtype="float32"),
            0.5**0.5,
        )
        dx, dy = d
        rows = [
            [dx, -one, zero],
            [dy, zero, -one],
            [zero, dx, zero],
            [zero, zero, dy],
            [zero, s * dy, s * dx],
        ]
        K, bound, start = pylops.Block(rows, dtype="float32"), 12, np.pad(f, (0, 2 * size))
        dual = pyproximal.VStack([dual, pyproximal.L21(3, 2 * weight)], [2 * size, 3 * size])
        primal = pyproximal.VStack([primal, pyproximal.Box()], [size, 2 * size])

    def run(tau: float, n: int) -> dict[str, torch.Tensor]:
        slope = f if kind == "labels" else None
        x = torch.as_tensor(
            PrimalDual(primal, dual, K, start, tau, 1 / (bound * tau), z=slope, niter=n)
        )
        u = x[:size].reshape(shape)
        if kind == "labels":
            u = u / u.sum(1, keepdim=True)
        return {"u": u, "z": x[size:].reshape(1, 1, 2, *shape[2:])} if kind == "tgv" else {"u": u}

    return {f"τ={tau}": partial(run, tau) for tau in TAUS[kind]}


def _odl_run(problem: Problem, tau: float, gamma: float | None, n: int):
    kind, weight, shape = problem.kind, problem.weight, problem.f.shape[2:]
    space = odl.uniform_discr([0] * len(shape), shape, shape, dtype="float32")
    G, results = odl.Gradient(space, pad_mode="symmetric"), []
    for plane in planes(problem):
        f = space.element(plane.numpy())
        K, x, bound = G, f.copy(), 4 * len(shape)
        dual = weight * functionals.GroupL1Norm(G.range)
        primal = 0.5 * functionals.L2NormSquared(space).translated(f)
        if kind == "tv-l1":
            primal = functionals.L1Norm(space).translated(f)
        elif kind == "deconvolution":
            primal = functionals.simple_functional(
                space, prox=partial(_OdlProx, space, fourier_prox(problem))
            )
        elif kind == "tgv":
            dy, dx = (odl.PartialDerivative(space, axis, pad_mode="symmetric") for axis in (0, 1))
            E = odl.ProductSpaceOperator([[dy, None], [None, dx], [0.5**0.5 * dx, 0.5**0.5 * dy]])
            K, bound = (
                odl.ProductSpaceOperator([[G, -odl.IdentityOperator(G.range)], [None, E]]),
                12,
            )
            primal = functionals.SeparableSum(primal, functionals.ZeroFunctional(G.range))
            dual = functionals.SeparableSum(dual, 2 * weight * functionals.GroupL1Norm(E.range))
            x = K.domain.element([x, G.range.zero()])
        odl.solvers.pdhg(x, primal, dual, K, n, tau, 1 / (bound * tau), gamma_primal=gamma)
        if kind == "tgv":
            z = torch.stack([torch.as_tensor(x[1][k].asarray()) for k in (1, 0)])
            return {**joined(problem, [x[0].asarray()]), "z": z[None, None]}
        results.append(x.asarray())
    return joined(problem, results)


class _OdlProx(odl.Operator):
    def __init__(self, space, prox, tau) -> None:
        super().__init__(space, space)
        self.prox, self.tau = prox, tau

    def _call(self, x):
        return self.prox(x.asarray(), self.tau)


def operator_discretization(problem: Problem) -> Runs:
    if problem.kind == "ct":
        return peers_scanners.tomography_by_odl(problem)
    if problem.kind in ("labels", "sparse", "mri"):
        return {}
    settings = [(tau, None) for tau in TAUS[problem.kind]]
    if problem.kind == "rof":
        settings = [(1.0, gamma) for gamma in (0.35, 0.5, 0.7)]
    # NumPy is the only back end of ODL's Gradient.
    return {
        f"τ={tau}, γ={gamma}": partial(_odl_run, problem, tau, gamma) for tau, gamma in settings
    }


PEERS = {
    "ODL": operator_discretization,
    "deepinv": deep_inverse,
    "PyProximal": py_proximal,
    "scikit-image": scikit_image,
    "FFT ADMM": by_admm,
    "SigPy": by_sigpy,
}
