"""Seeded energies with constraints behind operators, and ones that have no minimiser.

Each is stated in plain units, for cvxpy, and in the units that the solver meets: those of the
variable, of the energy and of each row of a matrix. All are powers of two.
"""

import functools
import math
import random
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from energies import STARTS, picture, u
from torch import Tensor

from torchpd import ConicSolver, ForwardBackwardSolver, PrimalDualSolver, Solution, Status
from torchpd import operators as op
from torchpd import terms as t


class Units(NamedTuple):
    length: float = 1.0
    energy: float = 1.0
    #: The rows of a matrix differ by up to this power of two.
    rows: int = 0


class Statement:
    """The terms of a plain energy, in other units. The same seed draws the same numbers."""

    def __init__(self, seed: int, units: Units) -> None:
        self.s, self.c, self._rows = units
        self.draw, self._generator = random.Random(f"data {seed}"), torch.Generator()
        self._generator.manual_seed(seed)
        self.n, self._form = self.draw.choice([6, 20, 60]), self.draw.choice(FORMS)
        #: Per constraint, the size of its data.
        self.sizes: list[float] = []

    def randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator).double()

    def margin(self) -> float:
        """By which an energy is infeasible or unbounded."""
        return 10 ** self.draw.uniform(-2, 0)

    def matrix(self, share: float) -> Tensor:
        """With this many rows per unknown; with mixed signs, or positive."""
        matrix = self.randn(max(round(share * self.n), 2), self.n) / self.n**0.5
        return (matrix.abs() if self.draw.random() < 0.3 else matrix).float().double()

    def sparse(self) -> Tensor:
        x = self.randn(1, self.n).abs() + 0.1
        return x * (torch.arange(self.n) % 5 == 0)

    def picture(self, ndim: int = 2) -> Tensor:
        size = [self.draw.choice([8, 12, 16])] * 2 if ndim == 2 else [100]
        return picture(self.randn(1, 1, *[6] * ndim), size)

    def linear(self, cost: Tensor) -> t.Term:
        return t.Linear(u, cost, self.c / self.s)

    def square(self, f: Tensor, A: op.Operator | None = None) -> t.Term:
        return t.SquaredL2((A @ u if A else u) - self.s * f, self.c / self.s**2)

    def l1(self, weight: float = 1.0) -> t.Term:
        return t.L1(u, weight * self.c / self.s)

    def tv(self, weight: float = 1.0) -> t.Term:
        return t.TV(u, weight * self.c / self.s)

    def between(self, A: op.Operator | Tensor, lower: Tensor, upper: Tensor) -> t.Term:
        (A, units), bounds = self._in_units(A), torch.stack(torch.broadcast_tensors(lower, upper))
        self.sizes.append(bounds[bounds.isfinite()].abs().max().item() or 1.0)
        return t.Box(A @ u, units * lower, units * upper)

    def equal(self, A: op.Operator | Tensor, b: Tensor) -> t.Term:
        A, units = self._in_units(A)
        self.sizes.append(b.abs().max().item() or 1.0)
        return t.Equal(A @ u, units * b) if self.draw.random() < 0.5 else t.Equal(A @ u - units * b)

    def ball(self, A: op.Operator, centre: Tensor, radius: float) -> t.Term:
        self.sizes.append(radius)
        return t.Ball(A @ u - self.s * centre, self.s * radius)

    def nonnegative(self) -> t.Term:
        return self.between(op.Identity(), ZERO, INF)

    def _in_units(self, A: op.Operator | Tensor) -> tuple[op.Operator, Tensor | float]:
        if not isinstance(A, Tensor):
            return A, self.s
        rows = 2.0 ** (self._rows * torch.linspace(-0.5, 0.5, len(A))).round().double()
        A = rows[:, None] * A
        if self._form == "user's":
            return op.LinearMap(lambda x: x @ A.T.to(x)), self.s * rows
        return op.Matrix(A.to_sparse() if self._form == "sparse" else A), self.s * rows


FORMS = ["dense", "dense", "sparse", "user's"]
ZERO, INF = torch.zeros(()).double(), torch.tensor(math.inf).double()
#: It gives the terms, and a point of the usual shape and size.
Family = Callable[[Statement], tuple[list[t.Term], Tensor]]
FAMILIES: dict[Status, list[Family]] = {}


def family(status: Status) -> Callable[[Family], Family]:
    return lambda function: FAMILIES.setdefault(status, []).append(function) or function


solvable, infeasible, unbounded = map(
    family, (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
)


@solvable
def basis_pursuit(p):
    A, x = p.matrix(0.5), p.sparse()
    return [p.l1(), p.equal(A, x @ A.T)], x


@solvable
def projection_onto_a_subspace(p):
    A, x = p.matrix(0.5), p.randn(1, p.n)
    return [p.square(x), p.equal(A, p.draw.choice([0, 1]) * p.sparse() @ A.T)], x


@solvable
def standard_linear_program(p):
    A, x = p.matrix(0.4), p.randn(1, p.n).abs()
    return [p.linear(p.randn(1, p.n).abs() + 0.1), p.nonnegative(), p.equal(A, x @ A.T)], x


@solvable
def covering_linear_program(p):
    A, cost = p.matrix(p.draw.choice([0.4, 2])).abs(), p.randn(1, p.n).abs() + 0.1
    return [p.linear(cost), p.nonnegative(), p.between(A, 1 + p.randn(len(A)).abs(), INF)], cost


@solvable
def linear_program_of_free_variables(p):
    A, x = p.matrix(3), p.randn(1, p.n)
    upper, prices = x @ A.T + p.randn(len(A)).abs(), p.randn(1, len(A)).abs()
    return [p.linear(-prices @ A), p.between(A, -INF, upper)], x


@solvable
def quadratic_program(p):
    A, B, x = p.matrix(1), p.matrix(2), p.randn(1, p.n)
    fit = p.square(3 * p.randn(1, len(B)), op.Matrix(B))
    return [fit, p.between(A, x @ A.T - 0.3, x @ A.T + 0.3)], x


@solvable
def linear_cost_in_two_ellipsoids(p):
    x, maps = p.randn(1, p.n), [op.Matrix(p.matrix(share)) for share in (2, 0.5)]
    return [p.linear(p.randn(1, p.n)), *(p.ball(A, A(x), 1.0) for A in maps)], x


@solvable
def feasible_polytope(p):
    A, x = p.matrix(p.draw.choice([0.5, 2])), p.randn(1, p.n).abs()
    bounds = [p.nonnegative()] if p.draw.random() < 0.5 else []
    return [p.between(A, x @ A.T - 0.05, x @ A.T + 0.05), *bounds], x


@solvable
def feasible_slopes(p):
    f, bound = p.picture(), ZERO + p.draw.choice([0.02, 0.1])
    return [p.between(op.Gradient(), -bound, bound), p.equal(_mean(f), _mean(f)(f))], f


@solvable
def transport(p):
    f = _masses(p)
    cost = t.L21(u, p.c / p.s, dim=2)
    return [cost, p.equal(op.Divergence(), f)], op.Gradient()(f)


@solvable
def exact_reconstruction(p):
    f = p.picture()
    kept = p.randn(*f.shape) > 0
    kept[..., 0, 0] = True
    A = p.draw.choice([op.Downsample(2), op.Multiply(kept) @ op.Fourier(), op.Multiply(kept)])
    return [p.tv(), p.equal(A, A(f))], f


@solvable
def quantised_blur(p):
    f, A = p.picture(), op.Blur(torch.ones(3, 3).double() / 9, "valid")
    levels = (16 * A(f)).round() / 16
    return [p.tv(), p.between(A, levels - 1 / 32, levels + 1 / 32)], f


@solvable
def bounded_slopes(p):
    f, bound = p.picture(), ZERO + p.draw.choice([0.02, 0.1])
    return [p.square(f + p.randn(*f.shape) / 10), p.between(op.Gradient(), -bound, bound)], f


@solvable
def monotone_fit(p):
    f = p.picture(1) + torch.linspace(0, 1, 100) + p.randn(100) / 10
    return [p.square(f), p.between(op.Gradient(1), ZERO, INF)], f


@solvable
def denoising_with_a_given_mean(p):
    f = p.picture()
    noisy = f + p.randn(*f.shape) / 10
    return [p.square(noisy), p.tv(0.1), p.equal(_mean(f), 1.2 * _mean(f)(f))], f


@infeasible
def too_many_equations(p):
    A, x = p.matrix(2), p.randn(1, p.n)
    return [*_any_cost(p, x), p.equal(A, x @ A.T + p.margin() * p.randn(len(A)))], x


@infeasible
def contradictory_inequalities(p):
    A, x = p.matrix(p.draw.choice([0.5, 2])), p.randn(1, p.n)
    # In multiples of 2⁻¹⁰ the last row is exactly minus the mean of two others, also in float32.
    A = (1024 * A).round() / 1024
    A = torch.cat([A, -A[:2].mean(0, keepdim=True)])
    upper = x @ A.T + p.randn(len(A)).abs()
    upper[0, -1] = -upper[0, :2].mean() - p.margin()
    return [*_any_cost(p, x), p.between(A, -INF, upper)], x


@infeasible
def negative_sum_of_positives(p):
    A, x = p.matrix(0.4).abs(), p.sparse()
    b = x @ A.T
    b[0, 0] = -p.margin() * b.max()
    return [*_any_cost(p, x), p.nonnegative(), p.equal(A, b)], x


@infeasible
def transport_of_unequal_masses(p):
    f = _masses(p)
    f = f + p.margin() * f.relu()
    return [t.L21(u, p.c / p.s, dim=2), p.equal(op.Divergence(), f)], op.Gradient()(f)


@infeasible
def slopes_that_cannot_join_two_pixels(p):
    f = p.picture()
    lower, upper = torch.full_like(f, -math.inf), torch.full_like(f, math.inf)
    upper[..., 2, 1], lower[..., 2, 6], bound = 0, 0.5 * (1 + p.margin()), ZERO + 0.1
    ends = p.between(op.Identity(), lower, upper)
    return [p.square(f), ends, p.between(op.Gradient(), -bound, bound)], f


@infeasible
def ball_beside_a_box(p):
    f, A = p.picture(), op.Blur(torch.ones(3, 3).double() / 9, "valid")
    beyond = torch.full_like(A(f), 1.1 + p.margin())
    ball = p.ball(A, beyond, 0.1 * beyond.numel() ** 0.5)
    return [p.tv(), p.between(op.Identity(), ZERO, ZERO + 1), ball], f


@unbounded
def cost_that_total_variation_does_not_see(p):
    f = p.picture()
    return [p.linear(f - f.mean() + p.margin() * f.std()), p.tv(p.draw.choice([0.1, 10]))], f


@unbounded
def cost_above_the_weight_of_a_norm(p):
    cost = p.randn(1, p.n)
    return [p.linear(cost), p.l1(cost.abs().max().item() / (1 + p.margin()))], cost


@unbounded
def linear_program_with_a_ray(p):
    A, x, ray = p.matrix(p.draw.choice([0.5, 2])), p.randn(1, p.n).abs(), p.sparse()
    A, cost = A * -(ray @ A.T).sign().T, p.randn(1, p.n)
    cost = cost - ray * ((cost * ray).sum() / ray.square().sum() + p.margin())
    return [p.linear(cost), p.nonnegative(), p.between(A, -INF, x @ A.T + 0.1)], x


@unbounded
def cost_along_a_null_space(p):
    A, x = p.matrix(0.5), p.randn(1, p.n)
    cost = p.randn(1, len(A)) @ A + p.margin() * p.randn(1, p.n)
    is_soft = p.draw.random() < 0.5
    return [p.linear(cost), p.square(x @ A.T, op.Matrix(A)) if is_soft else p.equal(A, x @ A.T)], x


def _any_cost(p: Statement, x: Tensor) -> list[t.Term]:
    return p.draw.choice([[], [p.l1()], [p.square(x)]])


def _masses(p: Statement) -> Tensor:
    """Two heaps of equal mass: single pixels, or whole pictures."""
    heap = (64 * p.picture()).round() / 64
    if p.draw.random() < 0.5:
        heap = torch.zeros_like(heap)
        heap[..., 1, p.draw.randrange(4)] = 1
    return heap - heap.flip(-1, -2)


def _mean(f: Tensor) -> op.Operator:
    return op.Matrix(torch.ones(1, f.numel()).double() / f.numel())


class ConstrainedDraw:
    """It answers as `energies.Draw` does."""

    def __init__(self, seed: int, expected: Status, families: list[Family] | None = None) -> None:
        self.seed, self.expected, draw = seed, expected, random.Random(seed)
        self.family, self.start = draw.choice(families or FAMILIES[expected]), draw.choice(STARTS)
        self.dtype = draw.choice([torch.float32, torch.float64])
        length, energy = (draw.choice([1.0, 2.0 ** draw.randint(-20, 20)]) for _ in range(2))
        self.units = Units(length, energy, draw.choice([0, draw.randint(1, 20)]))
        self.distance = 10 ** draw.uniform(2, 8)
        statement = Statement(seed, Units())
        (self.terms, self.usual), self._sizes = self.family(statement), statement.sizes
        # Forward-backward takes smooth terms, and one prox.
        rough = [term for term in self.terms if not term.can("gradient")]
        suits = all(type(term) is t.L1 for term in rough) and draw.random() < 0.5
        self.solver = ForwardBackwardSolver if suits else PrimalDualSolver

    def __str__(self) -> str:
        length, energy, rows = self.units
        units = f"length {length:.0e}, energy {energy:.0e}, rows {2.0**rows:.0e}"
        name, kind = self.family.__name__.replace("_", " "), self.solver.__name__
        return f"{self.seed}: {name}; {units}, {str(self.dtype)[6:]}, {self.start}, {kind}"

    def energy(self, units: Units):
        return sum(self.family(Statement(self.seed, units))[0])

    def solve(self, **settings: object) -> tuple[Solution, Tensor]:
        solver, state, length = self.solver(**settings), None, self.units.length
        start = torch.zeros_like(self.usual, dtype=self.dtype)
        if self.start == "far":
            start = (self.distance * length * self.usual).to(self.dtype)
        elif self.start != "cold" and self.expected is Status.CONVERGED:
            other = self.units._replace(length=length * (1024 if "units" in self.start else 1.25))
            with warnings.catch_warnings(action="ignore"):
                earlier = solver.solve(self.energy(other), {"u": start})
            start, state = earlier.x["u"], earlier.state if "state" in self.start else None
        return solver.solve(self.energy(self.units), {"u": start}, state), start

    @functools.cached_property
    def best(self) -> Tensor:
        solver = ConicSolver(tol_gap_abs=1e-12, tol_gap_rel=1e-10, tol_feas=1e-10, max_threads=1)
        with warnings.catch_warnings(action="ignore"):
            return solver(sum(self.terms), 0 * self.usual)

    def error(self, x: dict[str, Tensor]) -> float:
        """Relative to the optimum, or else to the energy of the usual point."""
        optimum, usual = self._value(self.best), abs(self._value(self.usual))
        excess = abs(self._value(x["u"].double() / self.units.length) - optimum)
        return excess and excess / (usual if abs(optimum) < 1e-9 * usual else abs(optimum))

    def violation(self, x: dict[str, Tensor]) -> float:
        """The largest of any constraint, relative to the size of its data."""
        plain = {"u": x["u"].double() / self.units.length}
        constraints = [term for term in self.terms if term.is_constraint]
        violations = (_violation(term, term.expression(plain)) for term in constraints)
        return max((v / size for v, size in zip(violations, self._sizes, strict=True)), default=0.0)

    def rounded_error(self) -> float:
        return self.error({"u": (self.units.length * self.best).to(self.dtype)})

    def _value(self, x: Tensor) -> float:
        return sum(term(x).item() for term in self.terms if not term.is_constraint)


def _violation(term: t.Term, z: Tensor) -> float:
    """Written out, so that it shares nothing with the solver's own measure."""
    if isinstance(term, t.Ball):
        return max(z.norm().item() - term.radius, 0.0)
    if isinstance(term, t.Equal):
        return (z - term.fixed).abs().max().item()
    return torch.maximum(term.lower - z, z - term.upper).relu().max().item()
