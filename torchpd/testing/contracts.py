"""Checks for your own operators and terms. Each raises `AssertionError` at the first fault."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from torchpd._tensors import cast, inner, noise, sample_sum, squared_norm
from torchpd.operators import Operator
from torchpd.operators.verification import verify
from torchpd.terms.base import Objective
from torchpd.terms.bound import BoundTerm
from torchpd.terms.evaluation import Start, starting_values

_TOLERANCE = 1e-8


def check_operator(operator: Operator, x: Tensor) -> None:
    """Check linearity, the adjoint, the absolute sums, and the norm, step and circulant bounds.

    `x` is a small example input: the operator is written out as a matrix, in float64.
    """
    operator, x = copy.deepcopy(operator).double(), _double(x)
    name = operator.describe()
    try:
        verify(operator, x)
    except ValueError as error:
        raise AssertionError(str(error)) from None
    with torch.no_grad():
        y, plan = operator(x), operator.plan(x)
        _close(plan.forward(x), y, f"the plan of {name} differs from its forward")
        basis = torch.eye(x[0].numel(), dtype=x.dtype, device=x.device).reshape(-1, *x.shape[1:])
        matrix = torch.stack([operator(e.expand(x.shape).clone()).flatten(1) for e in basis], 2)
        _close((matrix @ x.flatten(1)[..., None].to(y.dtype)), y, f"{name} mixes samples")
        back = (matrix.mH @ y.flatten(1)[..., None]).reshape(x.shape)
        found = plan.adjoint(y)
        if not x.is_complex():
            back, found = back.real, found.real
        _close(found, back, f"the adjoint of {name} is not its transpose")

        def norm(m: Tensor) -> Tensor:
            m = torch.cat([m.real, m.imag], 1) if m.is_complex() and not x.is_complex() else m
            return torch.linalg.matrix_norm(m, 2)

        def flat(bound: Tensor | float, like: Tensor) -> Tensor:
            return cast(bound, like, "a bound").expand(like.shape).flatten(1)

        _at_most(norm(matrix), operator.norm_bound(x), f"the norm of {name} exceeds its bound")
        if sums := operator.absolute_sums(x):
            _at_most(matrix.abs().sum(2), flat(sums[0], y), f"row sums of {name} are too small")
            _at_most(matrix.abs().sum(1), flat(sums[1], x), f"column sums of {name} are too small")
        for alpha in (1, 0.5):
            rows, columns = operator.step_bounds(x, alpha)
            scale = flat(rows, y)[:, :, None] * flat(columns, x)[:, None]
            balanced = torch.where(
                matrix.abs() > 1e-13 * matrix.abs().max(), matrix / scale.sqrt(), 0
            )
            _at_most(norm(balanced), 1.0, f"the step bounds of {name} are too small")
        _check_circulant_bound(operator, x, matrix)


def _check_circulant_bound(operator: Operator, x: Tensor, matrix: Tensor) -> None:
    """On the input's own grid, and on one that is longer along the last axis."""
    for extra in (0, 2):
        shape = (*x.shape[:-1], x.shape[-1] + extra)
        if not (bound := operator.circulant_bound(x, shape)) or not bound[1]:
            continue
        basis = torch.eye(math.prod(shape[1:]), dtype=x.dtype, device=x.device)
        basis, axes = basis.reshape(-1, 1, *shape[1:]), tuple(range(-bound[1], 0))
        circulant = torch.fft.ifftn(bound[0] * torch.fft.fftn(basis, dim=axes), dim=axes)
        image = matrix @ basis[:, 0, ..., : x.shape[-1]].flatten(1).T.to(matrix.dtype)
        excess = image.mH @ image - circulant.flatten(2).permute(1, 2, 0)
        largest = torch.linalg.eigvalsh(excess if x.is_complex() else excess.real).amax()
        message = f"the circulant bound of {operator.describe()} is too small"
        _at_most(largest / bound[0].max(), 0.0, message)


def check_term(term: Objective, x: Start) -> None:
    """Check the prox, Moreau's identity, Fenchel-Young and the gradient, in float64.

    `x` is an example value of the variables. The checks run at points around it.
    """
    term = copy.deepcopy(term).double()
    parts = list(term.parts())
    values = {name: _double(value) for name, value in starting_values(parts, x).items()}
    for part in parts:
        bound = BoundTerm(part, z := part.argument(values))
        for seed, step in enumerate((0.03, 1.0, 7.0)):
            point = (z + noise(z, seed)).detach()
            if bound.has_prox:
                with torch.no_grad():
                    _check_prox(bound, point, torch.full_like(bound.weight, step))
            if bound.function.can("gradient"):
                _check_gradient(bound, point)


def _check_prox(term: BoundTerm, z: Tensor, step: Tensor) -> None:
    function, name = term.function, term.label
    x = function.prox(z.clone(), step * term.weight)
    y = function.conjugate_prox(z / step, 1 / step, term.weight)
    _close(x + step * y, z, f"prox and conjugate_prox of {name} break Moreau's identity")
    if not function.can("value"):
        return
    if function.can("violation"):
        _at_most(term.violation(x), 0.0, f"the prox of {name} leaves its domain")

    # x minimises exactly if y is a subgradient there: no point may lie below its tangent.
    value = term.total(x)
    for seed in range(24):
        other = x + 10.0 ** -(seed % 4) * (-1) ** (seed // 4) * noise(z, 10 + seed // 8)
        if function.can("violation"):
            other = function.prox(other, torch.full_like(step, 1e-9))
        drop = term.value(x) - term.value(other)
        tangent = inner(y, other - x).sum_to_size(term.shape)
        _at_most(tangent + drop, 0.0, f"the prox of {name} is not a minimiser")
    if function.can("conjugate"):
        pairing = sample_sum(inner(x, y))
        # Rounding may have put y just outside a bounded domain.
        conjugate = torch.minimum(term.conjugate(y), term.conjugate(y * (1 - 1e-11)))
        total = value + sample_sum(conjugate)
        _close(total, pairing, f"value and conjugate of {name} break Fenchel-Young's equality")


def _check_gradient(term: BoundTerm, z: Tensor) -> None:
    function, name = term.function, term.label
    z = z.clone().requires_grad_()
    (expected,) = torch.autograd.grad(function.value(z).sum(), z)
    with torch.no_grad():
        _close(function.gradient(z), expected, f"the gradient of {name} is wrong")
        if not function.can("lipschitz"):
            return
        move = 1e-3 * noise(z, 5)
        change = squared_norm(function.gradient(z + move) - expected, term.axes).sqrt()
        limit = function.lipschitz() * squared_norm(move, term.axes).sqrt()
        _at_most(change, limit, f"the Lipschitz constant of {name} is too small")


def _double(x: Tensor) -> Tensor:
    return x.detach().to(torch.promote_types(x.dtype, torch.float64))


def _close(found: Tensor, expected: Tensor, message: str) -> None:
    error = (found.reshape(expected.shape) - expected).abs()
    scale = expected.abs().max() + found.abs().max().nan_to_num(0.0, 0.0)
    if not (error <= _TOLERANCE * scale + 1e-12).all():
        raise AssertionError(f"{message} (off by {error.max():.2g})")


def _at_most(found: Tensor, limit: Tensor | float, message: str) -> None:
    limit = cast(limit, found, "a bound")
    excess = found - limit - _TOLERANCE * (limit.abs() if limit.any() else 1)
    if not (excess <= 1e-12).all():
        raise AssertionError(f"{message} (by {excess.max():.2g})")
