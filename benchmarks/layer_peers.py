"""Forward plus backward of a 64² ROF layer, beside cvxpylayers, in float64."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import torch
from common import best_time, camera, noisy, table
from cvxpylayers.torch import CvxpyLayer

from torchpd import PrimalDualSolver, Variable
from torchpd.terms import TV, SquaredL2

SIZE, WEIGHT = 64, 0.1
clean, f = camera(SIZE).double(), noisy(camera(SIZE)).double()


def ours(weight: torch.Tensor | float, **settings: object) -> torch.Tensor:
    u = Variable("u")
    return PrimalDualSolver(**settings)(SquaredL2(u - f) + TV(u, weight), f)


x, data, w = cp.Variable((SIZE, SIZE)), cp.Parameter((SIZE, SIZE)), cp.Parameter(nonneg=True)
down = cp.vstack([x[1:] - x[:-1], torch.zeros(1, SIZE).numpy()])
across = cp.hstack([x[:, 1:] - x[:, :-1], torch.zeros(SIZE, 1).numpy()])
variation = cp.sum(cp.norm(cp.vstack([cp.vec(d, order="C") for d in (down, across)]), axis=0))
program = cp.Problem(cp.Minimize(cp.sum_squares(x - data) / 2 + w * variation))
theirs = CvxpyLayer(program, [data, w], [x])


def loss(result: torch.Tensor) -> torch.Tensor:
    return (result - clean).square().sum()


def gradient(layer: Callable[[torch.Tensor], torch.Tensor]) -> float:
    weight = torch.tensor(WEIGHT, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(loss(layer(weight)), weight)[0].item()


def interior_point(weight: float) -> torch.Tensor:
    data.value, w.value = f[0, 0].numpy(), weight
    program.solve("CLARABEL", ignore_dpp=True, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.tensor(x.value)


exact = (loss(interior_point(WEIGHT + 2e-5)) - loss(interior_point(WEIGHT - 2e-5))).item() / 4e-5
layers = {"cvxpylayers, defaults": lambda weight: theirs(f[0, 0], weight)[0]}
layers["torchpd, defaults"] = ours
errors = {name: abs(gradient(layer) / exact - 1) for name, layer in layers.items()}
times = {name: best_time(partial(gradient, layer)) for name, layer in layers.items()}
table(
    ["64² ROF layer", "seconds", "gain", "error of the weight's gradient"],
    [
        [
            name,
            f"{seconds:.3f}",
            f"{times['cvxpylayers, defaults'] / seconds:.0f}",
            f"{errors[name]:.1e}",
        ]
        for name, seconds in times.items()
    ],
)
