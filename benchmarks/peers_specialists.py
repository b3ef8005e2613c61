"""The specialists, as in peers.py: ADMM with FFTs for deconvolution, and SigPy for MRI."""

from functools import partial

import admm
import sigpy
import torch
from peers_scanners import shrunk_wavelets
from problems import Problem


def by_admm(problem: Problem) -> dict:
    def run(factor: float, n: int) -> dict[str, torch.Tensor]:
        weight = problem.weight
        return {"u": admm.periodic(problem.f, problem.operator, weight, factor * weight, n)}

    factors = (10, 5, 20, 2.5, 40) if problem.kind == "deconvolution" else ()
    return {f"penalty={factor} weights": partial(run, factor) for factor in factors}


def by_sigpy(problem: Problem) -> dict:
    """Its own wavelets are not periodic, so they would state another energy."""
    if problem.kind != "mri":
        return {}
    maps, f, start = problem.operator[0].numpy(), problem.f[0].numpy(), problem.start()["u"][0, 0]
    coils = sigpy.linop.Multiply(start.shape, maps)
    fourier = sigpy.linop.FFT(coils.oshape, (-2, -1), center=False)
    A = sigpy.linop.Multiply(coils.oshape, problem.sampled.numpy()) * fourier * coils

    def prox(step: float, x):
        return shrunk_wavelets(x, step * problem.weight)

    def run(n: int) -> dict[str, torch.Tensor]:
        # The maps are normalised, so a step of one is the longest.
        x = start.numpy().copy()
        method = sigpy.alg.GradientMethod(lambda x: A.H(A(x) - f), x, 1, prox, True, n)
        while not method.done():
            method.update()
        return {"u": torch.as_tensor(x)[None, None]}

    return {"FISTA": run}
