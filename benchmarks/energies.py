"""Seeded energies for convergence.py and the tests: `Draw(seed)`.

Each is stated in plain units in float64, for cvxpy, and in the units, offset and precision that
the solver meets. Scales are powers of two and data are rounded once, so both have one minimiser.
"""

import functools
import math
import random
import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver, Solution, Status, Variable
from torchpd import operators as op
from torchpd import terms as t

u, z = Variable("u"), Variable("z")

OPERATORS = {
    "image": ["identity", "valid", "circular", "reflect", "downsample", "mask", "fourier", "rays"],
    "signal": ["identity", "identity", "valid", "circular", "mask"],
    "vector": ["rotated", "rotated", "clustered", "columns", "columns", "rows", "user's"],
}
REGULARISERS = {
    "image": ["tv", "tv", "anisotropic", "huber", "tgv", "hessian", "framelet", "smooth", "ridge"],
    "signal": ["tv", "tv", "huber", "hessian", "smooth"],
    "vector": ["l1", "l1", "ridge", "group", "none"],
}
FIDELITIES = [*["square"] * 5, "l1", "l1", "huber", "norm", "max", "poisson", "ball"]
STARTS = ["cold", "cold", "cold", "far", "warm", "state", "state in other units"]


class Draw:
    expected = Status.CONVERGED

    def __init__(self, seed: int) -> None:
        self.seed, draw = seed, random.Random(seed)
        self._generator = torch.Generator().manual_seed(seed)
        self.domain = draw.choice(["image", "image", "signal", "vector", "vector"])
        self.operator = draw.choice(OPERATORS[self.domain])
        self.regulariser = draw.choice(REGULARISERS[self.domain])
        self.fidelity = draw.choice(FIDELITIES)
        self.bounds = draw.choice(["", "", "", "nonnegative", "box"])
        self.start, self.dtype = draw.choice(STARTS), draw.choice([torch.float32, torch.float64])
        self.condition = 10 ** draw.uniform(0, 6) if self.domain == "vector" else 1.0
        self.weight = 10 ** draw.uniform(-3, 1)
        self.scale = draw.choice([1.0, 2.0 ** draw.randint(-20, 20)])
        self.offset = draw.choice([0, 0, 0, 10, 100 if self.dtype == torch.float32 else 10**6])
        self.distance = 10 ** draw.uniform(2, 8)
        if self.fidelity == "poisson":
            self.offset, self.bounds = 0, self.bounds or "nonnegative"
            if self.domain == "vector" or self.operator in ("fourier", "mask"):
                self.fidelity = "square"
        if self.fidelity == "ball" and self.regulariser == "none":
            self.regulariser = "l1"
        # Forward-backward takes smooth terms, and one prox per variable.
        is_smooth = self.fidelity in ("square", "huber") and (
            self.regulariser in ("huber", "smooth", "ridge", "none", "l1")
        )
        is_drawn = draw.random() < 0.6
        self.solver = ForwardBackwardSolver if is_smooth and is_drawn else PrimalDualSolver
        self._make_data(draw)

    def __str__(self) -> str:
        words = [self.fidelity, "of", self.operator, self.domain, "+", self.regulariser]
        numbers = f"weight {self.weight:.0e}, condition {self.condition:.0e}"
        units = f"scale {self.scale:.0e}, offset {self.offset}, {str(self.dtype)[6:]}"
        kind = self.solver.__name__
        energy = " ".join([*words, self.bounds]).strip()
        return f"{self.seed}: {energy}; {numbers}, {units}, {self.start}, {kind}"

    def solve(self, **settings: object) -> tuple[Solution, Tensor]:
        """The solution, and the start that led to it."""
        solver, state = self.solver(**settings), None
        start = torch.zeros_like(self.truth, dtype=self.dtype)
        if self.start == "far":
            start = (self.distance * self.scale * self.truth).to(self.dtype)
        elif self.start != "cold":
            units = self.scale * (1024 if "units" in self.start else 1)
            with warnings.catch_warnings(action="ignore"):
                earlier = solver.solve(self.energy(1.3 * self.weight, units), {"u": start})
            start, state = earlier.x["u"], earlier.state if "state" in self.start else None
        return solver.solve(self.energy(self.weight, self.scale), {"u": start}, state), start

    def energy(self, weight: float, scale: float):
        """As the solver meets it."""
        data = self.stored * (scale / self.scale)
        return sum(self.terms(data, weight, scale, self.offset))

    def terms(self, f: Tensor, weight: float | Tensor, s: float = 1.0, offset: float = 0) -> list:
        """`s²` times the plain terms of `u / s - offset`."""
        ndim, e, v = self.truth.ndim - 2, self.A @ u - f, u - s * offset if offset else u
        fidelity = {
            "square": lambda: t.SquaredL2(e),
            "l1": lambda: t.L1(e, s),
            "huber": lambda: t.Huber(e, s, 0.05 * s),
            "norm": lambda: t.L2(e, s),
            "max": lambda: t.LInf(e, 10 * s),
            "poisson": lambda: t.KL(self.A @ u, f, s),
            "ball": lambda: t.Ball(e, self._radius * s),
        }[self.fidelity]()
        regulariser = {
            "tv": lambda: [t.TV(u, weight * s, ndim=ndim)],
            "anisotropic": lambda: [t.TV(u, weight * s, isotropic=False)],
            "huber": lambda: [t.TV(u, weight * s, delta=0.02 * s, ndim=ndim)],
            "tgv": lambda: [
                t.L21(op.Gradient() @ u - z, weight * s, dim=2),
                t.L21(op.SymmetricGradient() @ z, 2 * weight * s, dim=2),
            ],
            "hessian": lambda: [t.L21(op.Hessian(ndim) @ u, weight * s, dim=2)],
            "framelet": lambda: [t.L1(op.Framelet(lowpass=False) @ u, weight * s)],
            "smooth": lambda: [t.SquaredL2(op.Gradient(ndim) @ u, 10 * weight)],
            "ridge": lambda: [t.SquaredL2(v, weight / 100)],
            "l1": lambda: [t.L1(v, weight * s / 10)],
            "group": lambda: [t.L21(v, weight * s / 10, dim=1)],
            "none": list,
        }[self.regulariser]()
        upper = s * (offset + 0.75) if self.bounds == "box" else math.inf
        return [fidelity, *regulariser, *([t.Box(u, s * offset, upper)] if self.bounds else [])]

    def plain(self, x: dict[str, Tensor]) -> dict[str, Tensor]:
        """The solver's variables in plain units."""
        return {
            k: v.detach().double() / self.scale - self.offset * (k == "u") for k, v in x.items()
        }

    @functools.cached_property
    def best(self) -> dict[str, Tensor]:
        return self.by_clarabel(self.f, self.weight, 1e-10).x

    def by_clarabel(self, f: Tensor, weight: float, tol: float) -> Solution:
        """In plain units."""
        solver = ConicSolver(tol_gap_abs=tol / 100, tol_gap_rel=tol, tol_feas=tol, max_threads=1)
        with warnings.catch_warnings(action="ignore"):
            return solver.solve(sum(self.terms(f, weight)), {"u": 0 * self.truth})

    def error(self, x: dict[str, Tensor]) -> float:
        """Of the solver's variables, relative to the optimum, or else to `E(0)` or `E(truth)`."""
        optimum, at_zero = (self._value({k: c * v for k, v in self.best.items()}) for c in (1, 0))
        excess = self._value(self.plain(x)) - optimum
        # Only a point that is infeasible may truly lie below the optimum.
        excess = abs(excess) if self.fidelity == "ball" else max(excess, 0)
        usual = at_zero or self._value(
            {k: self.truth if k == "u" else 0 * v for k, v in self.best.items()}
        )
        size = usual if optimum < 1e-9 * usual < math.inf else optimum
        return excess / size if size > 1e-12 else excess

    def violation(self, x: dict[str, Tensor]) -> float:
        """Of the bounds, which are about one, and of the ball, relative to its radius."""
        plain, found = self.plain(x)["u"], [0.0]
        if self.bounds:
            found += [-plain.min().item(), plain.max().item() - 0.75 if self.bounds == "box" else 0]
        if self.fidelity == "ball":
            found.append((self.A(plain) - self.f).norm().item() / self._radius - 1)
        return max(found)

    def rounded_error(self) -> float:
        """Of the minimiser itself, once it is stored in the solver's units and precision."""
        units = {k: self.scale * (v + self.offset * (k == "u")) for k, v in self.best.items()}
        return self.error({name: v.to(self.dtype) for name, v in units.items()})

    @property
    def has_one_minimiser(self) -> bool:
        """Whether the energy is strictly convex, or a least-squares deblurring."""
        is_seen = self.operator in ("identity", "circular", "reflect", "rotated", "columns")
        is_tall = self.f.numel() >= self.truth.numel()
        return self.regulariser == "ridge" or (self.fidelity == "square" and is_seen and is_tall)

    def _value(self, x: dict[str, Tensor]) -> float:
        terms = [term for term in self.terms(self.f, self.weight) if not term.is_constraint]
        return sum(terms)(x).item()

    def _randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self._generator)

    def _make_data(self, draw: random.Random) -> None:
        if self.domain == "vector":
            noise = self._randn(1, 2, draw.choice([3, 10, 30]))
            self.truth = (noise / 2).clamp(0, 0.75)
        else:
            size = [draw.choice([12, 16, 24])] * 2 if self.domain == "image" else [300]
            self.truth = picture(self._randn(1, 1, *[6] * len(size)), size)
        self.A = self._make_operator(draw)
        clean = self.A(self.truth)
        noise = draw.choice([0.01, 0.1]) * self._randn(*clean.shape)
        noise = noise * (clean != 0) if self.operator in ("mask", "fourier") else noise
        self._radius, f = 1.1 * noise.norm().item(), clean + noise
        if self.fidelity == "poisson":
            f = torch.poisson(32 * clean.clamp(min=0), self._generator) / 32
        shift = self.A(torch.full_like(self.truth, self.offset))
        stored = self.dtype.to_complex() if f.is_complex() else self.dtype
        self.stored = (self.scale * (f + shift)).to(stored)
        self.f = self.stored.to(f.dtype) / self.scale - shift

    def _make_operator(self, draw: random.Random) -> op.Operator:
        shape, n = self.truth.shape, self.truth.numel()
        match self.operator:
            case "identity":
                return op.Identity()
            case "valid" | "circular" | "reflect":
                sigma = draw.uniform(0.7, 2)
                line = torch.exp(-(torch.arange(-3, 4) ** 2) / (2 * sigma**2))
                line = line / line.sum()
                kernel = line if self.domain == "signal" else torch.outer(line, line)
                # A kernel that is not separable starts under the circulant preconditioner.
                if kernel.ndim == 2 and sigma > 1.1:
                    kernel = kernel.triu() / kernel.triu().sum()
                return op.Blur(kernel, self.operator, kernel.ndim)
            case "downsample":
                return op.Downsample(2)
            case "mask":
                kept = self._randn(*shape) > -0.5
                kept[(..., *(slice(k // 4, k // 2) for k in shape[2:]))] = False
                return op.Multiply(kept)
            case "fourier":
                kept = self._randn(*shape) > 0
                kept[..., 0, 0] = True
                return op.Multiply(kept) @ op.Fourier()
            case "rays":
                return op.Matrix(_rays(shape[-1], 8).to_sparse())
        m = int(n * draw.choice([0.5, 1.5, 3]))
        matrix, rank = self._randn(m, n) / m**0.5, min(m, n)
        spread = functools.partial(torch.logspace, 0, -math.log10(self.condition))
        if self.operator in ("columns", "rows"):
            factors = spread(n)[None] if self.operator == "columns" else spread(m)[:, None]
            return op.Matrix((matrix * factors * self.condition**0.5).float())
        left, _, right = torch.linalg.svd(matrix, full_matrices=False)
        values = spread(rank)
        if self.operator == "clustered":
            values = torch.where(torch.arange(rank) < 0.7 * rank, 1, values[-1])
        matrix = (left * values @ right).float()
        if self.operator == "user's":
            return op.LinearMap(lambda x: x.flatten(1) @ matrix.to(x.dtype).T)
        return op.Matrix(matrix)


def picture(noise: Tensor, size: list[int]) -> Tensor:
    """Smooth regions with edges between them."""
    field = F.interpolate(noise, size, mode="bilinear" if len(size) == 2 else "linear")
    return (0.3 + 0.3 * (field > 0) + 0.1 * field).clamp(0, 0.75)


def _rays(size: int, angles: int) -> Tensor:
    """Parallel projections, each pixel to its nearest detector."""
    rows, columns = torch.meshgrid(*[torch.arange(size) - (size - 1) / 2] * 2, indexing="ij")
    blocks = []
    for angle in torch.arange(angles) * math.pi / angles:
        position = (rows * angle.cos() + columns * angle.sin()).flatten()
        blocks.append(F.one_hot((position - position.min()).round().long()).T)
    return torch.cat(blocks).float() / size
