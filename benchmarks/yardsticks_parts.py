"""The rows of yardsticks.py for terms, for operators, and for large counts of things."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
import yardsticks_models
from common import Pair, Row, camera, noisy
from torch import Tensor

from torchpd import PrimalDualSolver, Variable, models
from torchpd import operators as op
from torchpd import terms as tm

u, ITERATIONS, SIZES = Variable("u"), 30, (64, 256)
du = op.Gradient() @ u


def colours(size: int, channels: int = 3) -> Tensor:
    return noisy(camera(size).repeat(1, channels, 1, 1)).relu()


def differences(x: Tensor) -> Tensor:
    return torch.stack([F.pad(x.diff(), (0, 1)), F.pad(x.diff(dim=-2), (0, 0, 0, 1))], 2)


def by_hand(x: Tensor, f: Tensor, forward: Callable | None = None) -> Tensor:
    """PDHG for TV beside squares, with the operator's adjoint from autograd."""
    ahead, p, q = x, torch.zeros_like(f), torch.zeros_like(differences(x))
    adjoint = torch.func.vjp(forward, x)[1] if forward else None
    for _ in range(ITERATIONS):
        q = q + 0.3 * differences(ahead)
        q = q / (10 * q.square().sum((1, 2), True).sqrt()).clamp(min=1)
        slope = q[:, :, 0].roll(1, -1) + q[:, :, 1].roll(1, -2) - q.sum(2)
        if adjoint:
            p = (p + 0.3 * (forward(ahead) - f)) / 1.3
            last, x = x, x - 0.01 * (slope + adjoint(p)[0])
        else:
            last, x = x, (x - 0.3 * (slope - f)) / 1.3
        ahead = 2 * x - last
    return x


#: Each stands beside `SquaredL2(u - f)`, for a colour image `f`.
TERMS: dict[str, Callable] = {
    "`TV`": lambda f: tm.TV(u, 0.1),
    "`TGV`": lambda f: tm.TGV(u, 0.1),
    "`Roughness`": lambda f: tm.Roughness(u, 0.1),
    "`L1`, `L21`, `Huber`": lambda f: tm.L1(du, 0.1) + tm.L21(du, 0.1, 2) + tm.Huber(du, 0.1, 0.1),
    "`L2`": lambda f: tm.L2(du),
    "`LInf`": lambda f: tm.LInf(du, 10.0),
    "`Nuclear`": lambda f: tm.Nuclear(du, 0.1),
    "`Nuclear` of whole planes": lambda f: tm.Nuclear(u, dim=(2, 3)) + tm.TV(u, 0.1),
    "`Power`": lambda f: tm.Power(du, 1.3, 0.1),
    "`Exp`": lambda f: tm.Exp(du),
    "`KL`": lambda f: tm.KL(u, f) + tm.TV(u, 0.1),
    "`NegLog`": lambda f: tm.NegLog(u, 0.1) + tm.TV(u, 0.1),
    "`Entropy`": lambda f: tm.Entropy(u, 0.1) + tm.TV(u, 0.1),
    "`Linear`, `Simplex`": lambda f: tm.Linear(u, f) + tm.Simplex(u) + tm.TV(u, 0.1),
    "`Box`, `NonNegative`, `Equal`": lambda f: (
        tm.Box(du, -0.1, 0.1) + tm.NonNegative(u) + tm.Equal(u, f, f > 0.8)
    ),
    "`Ball`": lambda f: tm.Ball(du, 10.0),
    "`Ball` of the 1-norm": lambda f: tm.Ball(du, 100.0, p=1),
    "`SecondOrderCone`": lambda f: tm.SecondOrderCone(u) + tm.TV(u, 0.1),
    "`BrightnessConstancy`": lambda f: (
        tm.BrightnessConstancy(u[:, :2], f[:, :1], f[:, 1:2]) + tm.TV(u, 0.1)
    ),
    "`Smooth`": lambda f: tm.Smooth(du, lambda z: z.square().log1p(), 0.1, lipschitz=2.0),
    "`Prior`": lambda f: tm.Prior(u, lambda z: F.avg_pool2d(z, 3, 1, 1)),
}


def of_term(term: Callable, size: int) -> Pair:
    f, solver = colours(size), PrimalDualSolver(ITERATIONS, None)
    return Pair(lambda: solver(tm.SquaredL2(u - f) + term(f), f), partial(by_hand, f, f))


def quadratic(size: int) -> Pair:
    f, root = torch.randn(1, size), torch.randn(size, size) / size
    Q, solver = root @ root.T, PrimalDualSolver(ITERATIONS, None)
    return Pair(lambda: solver(tm.Quadratic(u, Q) + tm.L1(u - f), f), partial(torch.linalg.eigh, Q))


def terms(data: Path | None) -> Iterator[Row]:
    for name, term in TERMS.items():
        yield Row(name, "TV by hand", partial(of_term, term), SIZES)
    yield Row("`Quadratic`", "the eigenvalues of its matrix", quadratic, (256, 1024))


def filtered(weight: Tensor) -> Callable:
    return lambda x: F.conv2d(x, weight, padding="same")


def by_fft(kernel: Tensor) -> Callable:
    return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * torch.fft.rfft2(kernel, x.shape[2:]))


def sampled(flow: Tensor) -> Callable:
    grid = F.affine_grid(torch.eye(2, 3)[None], [1, 1, *flow.shape[2:]], False)
    grid = grid + flow.movedim(1, 3) / flow.shape[3]
    return lambda x: F.grid_sample(x, grid, "bilinear", "border", False)


def projected(angles: Tensor, size: int) -> Callable:
    cos, sin = angles.deg2rad().cos(), angles.deg2rad().sin()
    turns = torch.stack([cos, -sin, 0 * cos, sin, cos, 0 * cos], 1).view(-1, 2, 3)
    grid = F.affine_grid(turns, [len(angles), 1, size, size], False).view(1, -1, size, 2)
    return lambda x: (
        F.grid_sample(x, grid, align_corners=False).view(len(angles), size, size).sum(1)
    )


def pairs_of_operators(size: int) -> dict[str, tuple[op.Operator, Callable]]:
    """Each with plain torch calls that do about the same work."""
    kernel, bank, flow = (
        torch.rand(19, 19) / 180,
        torch.randn(8, 1, 5, 5),
        torch.randn(1, 2, size, size),
    )
    matrix, angles, mask = torch.randn(64, size**2), 9 * torch.arange(20.0), torch.rand(size, size)
    stencils, grid = filtered(torch.randn(3, 1, 3, 3)), kernel.repeat(3, 3, 1, 1)
    second = op.SymmetricGradient() @ op.Gradient()
    return {
        "`Blur`, 3×3": (op.Blur(torch.ones(3, 3) / 9), filtered(torch.ones(1, 1, 3, 3))),
        "`Blur`, 19×19": (op.Blur(kernel), by_fft(kernel)),
        "`VaryingBlur`, 3×3 kernels": (
            op.VaryingBlur(grid),
            lambda x: by_fft(kernel)(mask * x.expand(9, -1, -1, -1)).sum(0),
        ),
        "`Convolution`": (op.Convolution(bank), filtered(bank)),
        "`Gradient`": (op.Gradient(), differences),
        "`Curl`": (op.Curl() @ op.LinearMap(lambda x: x.repeat(1, 2, 1, 1)), differences),
        "`Laplacian`": (op.Laplacian(), filtered(torch.ones(1, 1, 3, 3))),
        "`Hessian`": (op.Hessian(), stencils),
        "`SymmetricGradient`": (second, stencils),
        "`Divergence`": (op.Divergence() @ op.Gradient(), filtered(torch.ones(1, 1, 3, 3))),
        "`Downsample`": (op.Downsample(2), partial(F.avg_pool2d, kernel_size=2)),
        "`Downsample`, bicubic": (
            op.Downsample(2, "bicubic"),
            partial(F.interpolate, scale_factor=0.5, mode="bicubic", antialias=True),
        ),
        "`Fourier`, `Multiply`": (
            op.Multiply(mask) @ op.Fourier(),
            lambda x: mask * torch.fft.fft2(x),
        ),
        "`Framelet`": (op.Framelet(), filtered(torch.randn(9, 1, 3, 3))),
        "`Wavelet`": (op.Wavelet("db2", 3), filtered(torch.randn(1, 1, 5, 5))),
        "`Matrix`": (op.Matrix(matrix), lambda x: x.flatten(1) @ matrix.T),
        "`Radon`, 20 views": (op.Radon(angles), projected(angles, size)),
        "`Warp`": (op.Warp(flow), sampled(flow)),
        "`LinearMap`": (op.LinearMap(lambda x: x.cumsum(3)), lambda x: x.cumsum(3)),
    }


def of_operator(name: str, size: int) -> Pair:
    (operator, plain), x = pairs_of_operators(size)[name], camera(size)
    f, solver = noisy(operator(x)), PrimalDualSolver(ITERATIONS, None)
    return Pair(
        lambda: solver(tm.SquaredL2(operator @ u - f) + tm.TV(u, 0.1), x),
        partial(by_hand, x, plain(x), plain),
    )


def operators(data: Path | None) -> Iterator[Row]:
    for name in pairs_of_operators(8):
        yield Row(name, "a loop by hand", partial(of_operator, name), (128, 512))


def labels(count: int) -> Callable:
    return partial(models.Segment(), *yardsticks_models.costs(128, count))


def channels(count: int) -> Callable:
    return partial(models.Denoise(), colours(128, count))


def frames(count: int) -> Callable:
    return partial(models.MultiFrameSuperResolve(2), *yardsticks_models.burst(128, count))


def summands(count: int) -> Callable:
    f, solver = colours(64, 1), PrimalDualSolver(50, None)
    parts = [tm.L1(u - f.roll(k, 2), 1 / count) for k in range(count)]
    return partial(solver, tm.Energy(tm.TV(u, 0.1), *parts), f)


def beside(call: Callable, usual: int, count: int) -> Pair:
    return Pair(call(count), call(usual), count / usual)


def counts(data: Path | None) -> Iterator[Row]:
    yield Row("labels of `Segment`", "per label, 24", partial(beside, labels, 24), (48, 150))
    yield Row("channels of `Denoise`", "per channel, 24", partial(beside, channels, 24), (48, 200))
    yield Row("frames of a burst", "per frame, 10", partial(beside, frames, 10), (30, 100))
    yield Row("terms of an energy", "per term, 10", partial(beside, summands, 10), (50, 200))
