"""Seeded energies whose minimiser lies very far from their data, or from their start.

They look like energies that have none. The families give the minimiser in closed form.
"""

import torch
from constrained import INF, ZERO, ConstrainedDraw, Statement
from energies import Draw
from torch import Tensor

from torchpd import Solution, Status, models
from torchpd import operators as op


def chain_of_growing_bounds(p: Statement):
    """Each entry is at most a multiple of the one before, and the last is to be large."""
    n, growth = p.draw.randint(5, 27), p.draw.choice([1.5, 2.0])
    eye = torch.eye(n).double()
    chain = p.between(eye[1:] - growth * eye[:-1], -INF, ZERO)
    best = growth ** torch.arange(n).double()[None]
    return [p.linear(-eye[-1:]), chain, p.between(eye[:1], ZERO, ZERO + 1)], best


def separation_by_a_narrow_margin(p: Statement):
    """The first two points hold the answer, from either side."""
    margin, points = 2.0 ** -p.draw.randint(3, 17), p.randn(40, 2).float().double()
    points[:, 0] = margin * (1 + points[:, 0].abs())
    points[:2] = torch.tensor([[margin, 1], [margin, -1]])
    best = torch.tensor([[1 / margin, 0]]).double()
    return [p.square(0 * best), p.between(points, ZERO + 1, INF)], best


def cost_behind_a_circular_blur(p: Statement):
    kernel = models.gaussian_kernel(p.draw.uniform(0.5, 1.0)).double()
    A, cost = op.Blur(kernel, "circular"), p.randn(1, 1, 16, 16).float().double()
    impulse = torch.zeros_like(cost)
    impulse[..., 0, 0] = 1
    best = -torch.fft.ifft2(torch.fft.fft2(cost) / torch.fft.fft2(A(impulse)).abs() ** 2).real
    return [p.square(0 * cost, A), p.linear(cost)], best


FAMILIES = [chain_of_growing_bounds, separation_by_a_narrow_margin, cost_behind_a_circular_blur]


class FarMinimiser(ConstrainedDraw):
    def __init__(self, seed: int) -> None:
        super().__init__(seed, Status.CONVERGED, FAMILIES)
        self.best, self.dtype = self.usual, torch.float64


class FarNoise(Draw):
    """It starts from noise that is far too strong."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.start = "far noise"
        self._start = (self.distance * self.scale * self._randn(*self.truth.shape)).to(self.dtype)

    def solve(self, **settings: object) -> tuple[Solution, Tensor]:
        energy = self.energy(self.weight, self.scale)
        return self.solver(**settings).solve(energy, {"u": self._start}), self._start


def drawn(seed: int) -> FarMinimiser | FarNoise:
    return FarNoise(seed) if seed % 2 else FarMinimiser(seed)
