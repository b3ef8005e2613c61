"""The rows of yardsticks.py with a backward pass. A note gives a relative error."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import blurred
import torch
import torch.nn.functional as F
from common import Pair, Row, camera, noisy, with_gradient
from kornia.filters import gaussian_blur2d
from torch import Tensor, nn
from yardsticks_models import costs

from torchpd import ForwardBackwardSolver, PrimalDualSolver, Variable, models
from torchpd.operators import Blur, Gradient, LinearMap
from torchpd.terms import TV, Prior, SquaredL2

u, SIZES = Variable("u"), (32, 128)
# The `tol` of the gradients that count as exact, in float64.
EXACT = 1e-8


def batch(size: int) -> Tensor:
    return noisy(camera(size).repeat(8, 1, 1, 1))


def relative_error(found: Tensor, exact: Tensor) -> float:
    return float((found - exact).norm() / exact.norm())


def by_hand(f: Tensor, weight: Tensor, count: int, blur: Callable = lambda x: x) -> Tensor:
    """It takes a blur for its own adjoint, which is the least that one can do."""
    x, ahead, gradient = f, f, Gradient()
    p, q = torch.zeros_like(x), torch.zeros_like(gradient(x))
    for _ in range(count):
        p = (p + 0.3 * (blur(ahead) - f)) / 1.3
        q = q + 0.3 * gradient(ahead)
        q = q / ((q.square().sum(2, True) + 1e-12).sqrt() / weight).clamp(min=1)
        last, x = x, x - 0.3 * (blur(p) + gradient.adjoint(q))
        ahead = 2 * x - last
    return x


def mode(call: Callable, size: int) -> Pair:
    f, weight = batch(size), nn.Parameter(torch.tensor(0.1))
    ours = with_gradient(lambda: call(SquaredL2(u - f) + TV(u, weight), f))
    return Pair(ours, with_gradient(partial(by_hand, f, weight, 20)))


def implicit(tol: float, size: int) -> Pair:
    f, weight = batch(size).requires_grad_(), nn.Parameter(torch.tensor(0.1))

    def solved(tol: float) -> Tensor:
        x = f.double() if tol == EXACT else f
        return PrimalDualSolver(tol=tol)(SquaredL2(u - x) + TV(u, weight), x)

    found = (
        torch.autograd.grad((solved(t) - camera(size)).square().sum(), f)[0] for t in (tol, EXACT)
    )
    call = partial(solved, tol)
    return Pair(
        with_gradient(call), torch.no_grad()(lambda: call()), 1, f"{relative_error(*found):.1%}"
    )


def own_operator(size: int) -> Pair:
    f, weight, solver = batch(size), nn.Parameter(torch.tensor(0.02)), PrimalDualSolver(10, None)
    blur = partial(gaussian_blur2d, kernel_size=(7, 7), sigma=(1.5, 1.5))
    ours = with_gradient(lambda: solver(SquaredL2(LinearMap(blur) @ u - f) + TV(u, weight), f))
    return Pair(ours, with_gradient(partial(by_hand, f, weight, 10, blur)))


def bank(size: int) -> Pair:
    f, term = batch(size), models.FilterBank(24, 5)

    def layer(compile: bool) -> Tensor:
        return PrimalDualSolver(10, None, compile=compile)(SquaredL2(u - f) + term(u), f)

    return Pair(*(with_gradient(partial(layer, compile)) for compile in (True, False)))


def tv_layer(size: int) -> Pair:
    features = nn.Sequential(nn.Conv2d(1, 64, 3, padding=1), nn.BatchNorm2d(64), nn.ReLU())
    x = features(batch(size)).detach().requires_grad_()
    layers = models.TVLayer(64), nn.Conv2d(64, 64, 3, padding=1)
    with torch.no_grad():
        exact = PrimalDualSolver(tol=1e-6)(SquaredL2(u - x) + TV(u, 0.1, isotropic=False), x)
        note = f"{relative_error(layers[0](x), exact):.1%}"
    return Pair(*(with_gradient(partial(layer, x)) for layer in layers), 1, note)


def through_model(kind: type, given: Callable, size: int) -> Pair:
    """The gradient is in the last tensor of floats."""
    *arguments, truth = given(camera(size))
    leaf = [x for x in arguments if x.is_floating_point()][-1].requires_grad_()

    def gradient(model: nn.Module, dtype: torch.dtype = torch.float32) -> Tensor:
        given = (x.to(dtype) if x.is_floating_point() else x for x in arguments)
        return torch.autograd.grad((model(*given) - truth).square().sum(), leaf)[0]

    model = kind()
    error = relative_error(
        gradient(model), gradient(kind(solver=PrimalDualSolver(tol=EXACT)), torch.float64)
    )
    plain = torch.no_grad()(lambda: model(*arguments))
    return Pair(partial(gradient, model), plain, 1, f"{error:.1%}")


def misjudged(data: Path | None, name: str, scene: Tensor) -> tuple:
    """A blurred picture, a kernel that is a little too soft, and the truth."""
    f, kernel, truth = blurred.shot(scene, blurred.kernels(data)[name], 0.01)
    return f, kernel.lerp(F.avg_pool2d(kernel[None], 3, 1, 1)[0], 0.5), truth


def equilibrium(size: int) -> Pair:
    """The loops by hand are told the count at which their gradient is as exact as ours."""
    layers = [nn.Conv2d(1, 32, 3, padding=1), nn.SiLU(), nn.Conv2d(32, 32, 3, padding=1), nn.SiLU()]
    cnn, blur = nn.Sequential(*layers, nn.Conv2d(32, 1, 3, padding=1)), Blur(torch.ones(5, 5) / 25)
    f = noisy(blur(camera(size).repeat(4, 1, 1, 1)), 0.02)

    def denoised(x: Tensor) -> Tensor:
        return 0.49 * (x + F.avg_pool2d(x, 3, 1, 1)) + 0.1 * cnn(x)

    def ours() -> Tensor:
        x = ForwardBackwardSolver(tol=1e-3)(SquaredL2(blur @ u - f) + Prior(u, denoised), f)
        return torch.autograd.grad(x, cnn[2].weight, x.detach() - camera(size))[0]

    def step(x: Tensor) -> Tensor:
        return denoised(x - blur.adjoint(blur(x) - f))

    def theirs(count: int) -> Tensor:
        x = f.clone()
        with torch.no_grad():
            for _ in range(count):
                x = step(x)
        y = step(x.requires_grad_())
        a = g = y.detach() - camera(size)
        for _ in range(count):
            a = g + torch.autograd.grad(y, x, a, retain_graph=True)[0]
        return torch.autograd.grad(y, cnn[2].weight, a)[0]

    error = relative_error(ours(), exact := theirs(60))
    count = next(n for n in itertools.count(2, 2) if relative_error(theirs(n), exact) <= error)
    return Pair(ours, partial(theirs, count), 1, f"{error:.0e}")


def rows(data: Path | None) -> Iterator[Row]:
    for name, call in {
        "unrolled": PrimalDualSolver(20, None),
        "checkpoint": PrimalDualSolver(20, None, gradient="checkpoint"),
        "`iterates`": lambda *given: list(PrimalDualSolver(20, None).iterates(*given))[-1],
    }.items():
        yield Row(f"{name}, 20 iterations of ROF", "a loop by hand", partial(mode, call), SIZES)
    for tol in (1e-2, 1e-4):
        yield Row(f"implicit, ROF to {tol:.0e}", "the call without", partial(implicit, tol), SIZES)
    yield Row("ten iterations with a kornia blur", "a loop by hand", own_operator, SIZES)
    yield Row("ten iterations with 24 filters of 5×5", "plain torch calls", bank, SIZES)
    yield Row("`TVLayer` on 64 channels", "a 3×3 convolution", tv_layer, (16, 64))
    yield Row("a deep equilibrium", "loops by hand", equilibrium, SIZES)
    for name, kind, given in (
        ("`Denoise`, in the data", models.Denoise, lambda x: (noisy(x), x)),
        (
            "`Segment` with a temperature, in the costs",
            partial(models.Segment, temperature=0.1),
            lambda x: (*costs(len(x[0, 0])), x),
        ),
        ("`Deconvolve`, in a shake", models.Deconvolve, partial(misjudged, data, "shake, 19")),
        (
            "`Deconvolve`, in a Gaussian",
            models.Deconvolve,
            partial(misjudged, data, "Gaussian, 1.5"),
        ),
    ):
        yield Row(name, "the call without", partial(through_model, kind, given), (128, 256))
