"""Forward plus backward of the layers that networks use, each beside its yardstick."""

import torch
from common import best_time, camera, noisy, table
from kornia.filters import gaussian_blur2d
from torch import Tensor, nn

from torchpd import PrimalDualSolver, Variable, models
from torchpd.operators import Gradient, LinearMap
from torchpd.terms import TV, SquaredL2

u, BATCH = Variable("u"), noisy(camera(64).repeat(8, 1, 1, 1))


def step_time(layer) -> float:
    layer().square().mean().backward()
    return best_time(lambda: layer().square().mean().backward(), 3)


def bank(filters: int, size: int) -> list:
    term = models.FilterBank(filters, size)

    def seconds(compile: bool) -> float:
        solver = PrimalDualSolver(10, None, compile=compile)
        return step_time(lambda: solver(SquaredL2(u - BATCH) + term(u), BATCH))

    name = f"ten iterations with {filters} filters of {size}×{size}, beside plain torch calls"
    return [name, seconds(True), seconds(False)]


def own_operator() -> list:
    def blur(x: Tensor) -> Tensor:
        return gaussian_blur2d(x, (7, 7), (1.5, 1.5))

    def by_hand() -> Tensor:
        """It takes the blur for its own adjoint, which is the least that one can do."""
        x = ahead = BATCH
        p, q = torch.zeros_like(x), torch.zeros_like(gradient(x))
        for _ in range(10):
            p = (p + 0.3 * (blur(ahead) - BATCH)) / 1.3
            q = q + 0.3 * gradient(ahead)
            q = q / ((q.square().sum(2, True) + 1e-12).sqrt() / weight).clamp(min=1)
            last, x = x, x - 0.3 * (blur(p) + gradient.adjoint(q))
            ahead = 2 * x - last
        return x

    def ours() -> Tensor:
        return solver(SquaredL2(LinearMap(blur) @ u - BATCH) + TV(u, weight), BATCH)

    weight, solver, gradient = (
        nn.Parameter(torch.tensor(0.02)),
        PrimalDualSolver(10, None),
        Gradient(),
    )
    return [
        "ten iterations with a kornia blur, beside the loop by hand",
        *map(step_time, (ours, by_hand)),
    ]


def iterates() -> list:
    weight, solver = nn.Parameter(torch.tensor(0.1)), PrimalDualSolver(20, None)

    def energy():
        return SquaredL2(u - BATCH) + TV(u, weight)

    layers = lambda: list(solver.iterates(energy(), BATCH))[-1], lambda: solver(energy(), BATCH)
    return ["twenty iterations of ROF through `iterates`, beside one call", *map(step_time, layers)]


def tv_layer() -> list:
    features = nn.Sequential(nn.Conv2d(1, 64, 3, padding=1), nn.BatchNorm2d(64), nn.ReLU())
    x = features(camera(192).unfold(2, 32, 32).unfold(3, 32, 32).reshape(-1, 1, 32, 32)[:32])
    x, layer, convolution = (
        x.detach().requires_grad_(),
        models.TVLayer(64),
        nn.Conv2d(64, 64, 3, padding=1),
    )
    with torch.no_grad():
        exact = PrimalDualSolver(tol=1e-6)(SquaredL2(u - x) + TV(u, 0.1, isotropic=False), x)
        error = (layer(x) - exact).norm()
    shares = (error / exact.norm(), error / (x - exact).norm())
    print("TVLayer is off by {:.2%} of the answer, and {:.0%} of the change\n".format(*shares))
    times = step_time(lambda: layer(x)), step_time(lambda: convolution(x))
    return ["`TVLayer` on (32, 64, 32, 32), beside a 3×3 convolution", *times]


def implicit() -> list:
    def solved(tol: float) -> Tensor:
        return PrimalDualSolver(tol=tol)(SquaredL2(u - f) + TV(u, weight), f)

    f, weight = BATCH.clone().requires_grad_(), nn.Parameter(torch.tensor(0.1))
    rough, exact = (
        torch.autograd.grad((solved(tol) - camera(64)).square().sum(), (f, weight))
        for tol in (1e-2, 1e-4)
    )
    errors = [(a - b).norm() / b.norm() for a, b in zip(rough, exact, strict=True)]
    print(
        "at tol=1e-2 the gradients are off by {:.0%} in the data, {:.0%} in the weight\n".format(
            *errors
        )
    )
    forward = best_time(torch.no_grad()(lambda: solved(1e-2)))
    return [
        "an implicit step at `tol=1e-2`, beside the forward solve",
        step_time(lambda: solved(1e-2)),
        forward,
    ]


def main() -> None:
    torch.manual_seed(0)
    rows = [bank(24, 5), bank(48, 7), own_operator(), iterates(), tv_layer(), implicit()]
    rows = [[name, f"{1e3 * a:.1f}", f"{1e3 * b:.1f}", f"{a / b:.2f}"] for name, a, b in rows]
    table(["forward and backward", "ms", "the yardstick's", "ratio"], rows)


if __name__ == "__main__":
    main()
