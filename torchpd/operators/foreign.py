"""What a solve finds out about a user's operator, once.

An operator may read anything, so only its behaviour tells whether it has changed. Its answer to one
fixed noise is the key under which the findings are kept.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpd._precision import full_precision
from torchpd._tensors import Scalar, has_values, inner, is_users, noise, sample_sum
from torchpd.fusion import linear_pair
from torchpd.operators.adjoints import kept_adjoint
from torchpd.operators.algebra import Composition, Sum
from torchpd.operators.base import Operator, Plan, Reach, blank_output
from torchpd.operators.blur import Blur
from torchpd.operators.linear_map import LinearMap
from torchpd.operators.norms import estimate_norm
from torchpd.operators.padding import BOUNDARIES
from torchpd.operators.verification import uneven, verify

_MOST_KEPT = 64
# An operator that defines one of these knows more of itself than a probe finds.
_ABILITIES = ["absolute", "absolute_sums", "step_bounds", "spectrum", "circulant_bound"]
_ABILITIES += ["identity_factor", "orthogonal_factor", "sparse_matrix", "leaves"]
# A blur that stands in may differ by so many roundings, as an FFT would.
_ROUNDINGS = 32
_FEWEST_PIXELS = 12


@dataclass
class _Findings:
    is_verified: bool = False
    norm: Scalar | None = None
    #: The same map, if it is a convolution.
    blur: Blur | None = None
    #: Whether it is local and treats all places alike, so that its spectrum has no gaps.
    is_stencil: bool = False


class StandIn(Operator):
    """A user's operator without parameters to learn, with what is known of it."""

    _given: Operator

    def __init__(self, given: Operator, findings: _Findings) -> None:
        super().__init__()
        self.inner = findings.blur or given
        # Not as a module, which would make a blur that stands in count as foreign.
        vars(self)["_given"], self._findings, self._name = given, findings, given.describe()
        self.is_stencil = findings.is_stencil
        #: Whether a backward pass calls the user's code again.
        self.calls_back = not _has_adjoint(self.inner)

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x)

    def plan(self, x: Tensor) -> Plan:
        plan = self.inner.plan(x)
        if not self.calls_back:
            return plan
        # The backward pass calls it too, outside of the solver's call.
        forward = full_precision()(lambda x: plan.forward(x))
        return Plan(*linear_pair(forward, kept_adjoint(forward, x)))

    def norm_bound(self, x: Tensor) -> Scalar:
        if _has_norm(self._given):
            return self._given.norm_bound(x)
        if self._findings.norm is None:
            # What is made in inference mode could not serve a later call with gradients.
            with torch.inference_mode(False), torch.no_grad():
                self._findings.norm = estimate_norm(self.plan(x), x)
        return self._findings.norm

    def reach(self) -> Reach | None:
        return self._given.reach()


def is_foreign(operator: nn.Module) -> bool:
    return isinstance(operator, LinearMap) or is_users(operator)


class Probing(NamedTuple):
    """What a solve may find out about a user's operator, and do with it."""

    #: Whether a GPU may be synchronised.
    wait: bool
    #: The norm that given steps imply, if any.
    norm: float | None
    #: Whether a convolution may become a `Blur`, which has steps of its own.
    may_replace: bool


def probed(operator: Operator, x: Tensor, probing: Probing) -> Operator:
    """The same map, with the user's parts verified, and replaced by what stands in for them.

    A fixed count is not probed if the operator has a norm, or if the steps imply this one.
    """
    if not has_values(x) or not any(map(is_foreign, operator.modules())):
        return operator
    again, (has_tol, norm, may_replace) = functools.partial(probed, probing=probing), probing
    if type(operator) is Composition:
        with torch.no_grad():
            middle = blank_output(operator.inner, x)
        return Composition(again(operator.outer, middle), again(operator.inner, x))
    if type(operator) is Sum:
        return Sum(again(operator.first, x), again(operator.second, x))
    if not is_foreign(operator):
        for leaf, own in operator.leaves(x):
            again(leaf, own)
        return operator

    probe = uneven(x) * (2 * noise(x, 1) - 3 * noise(x, 2))
    findings = _Findings(norm=None if has_tol else norm)
    image = operator.plan(x).forward(probe.clone())
    is_plain = not (image.requires_grad or any(_defines(operator, k) for k in _ABILITIES))
    if has_tol or (x.is_cpu and norm is None and not _has_norm(operator)):
        findings = _kept(_key(operator, probe, image.detach()))
        if not findings.is_verified:
            verify(operator, x)
            findings.is_stencil = _is_stencil(operator, probe, image.detach())
            findings.blur = (
                _as_blur(operator, probe, image.detach()) if findings.is_stencil else None
            )
            findings.is_verified = True
    if not is_plain:
        return operator
    # A circular `Blur` would move into the primal step, and so not fit a state that was saved.
    if may_replace and findings.blur and findings.blur.boundary != "circular":
        blur = Blur(findings.blur.kernel, findings.blur.boundary)
        blur._name = operator.describe()
        return blur
    return StandIn(operator, findings)


@functools.lru_cache(_MOST_KEPT)
def _kept(key: Hashable) -> _Findings:
    return _Findings()


@torch.no_grad()
def _key(operator: Operator, probe: Tensor, image: Tensor) -> tuple[Any, ...]:
    answers = [image.clone()]
    if _has_adjoint(operator) and image.ndim:
        answers.append(operator.plan(probe).adjoint(noise(image, 3)))
    wide = (x.cpu().to(torch.promote_types(x.dtype, torch.float64)) for x in answers)
    # For each sample, so that a bright one hides no change in the others.
    sums = [
        (x.shape, *sample_sum(inner(x, noise(x, 4))).tolist(), *sample_sum(x.abs()).tolist())
        for x in map(torch.atleast_2d, wide)
    ]
    code = getattr(getattr(operator, "function", None), "__code__", None)
    return type(operator), code, probe.shape, probe.dtype, probe.device, *sums


@torch.no_grad()
def _is_stencil(operator: Operator, probe: Tensor, image: Tensor) -> bool:
    """Away from the border, shifting the noise shifts the answer. A point does not reach that."""
    if probe.ndim != 4 or probe.is_complex() or (image.ndim, image.dtype) != (4, probe.dtype):
        return False
    strides = [n / m for n, m in zip(probe.shape[2:], image.shape[2:], strict=True)]
    if min(image.shape[2:]) < _FEWEST_PIXELS or any(stride % 1 for stride in strides):
        return False
    forward, point = operator.plan(probe).forward, torch.zeros_like(probe)
    point[:, :, probe.shape[2] // 2, probe.shape[3] // 2] = 1
    inside = (slice(None), slice(None), *(slice(n // 4, n - n // 4) for n in image.shape[2:]))
    far = forward(point).clone()
    far[inside] = 0
    moved = forward(probe.roll(tuple(map(int, strides)), (2, 3))) - image.roll((1, 1), (2, 3))
    rounding = _ROUNDINGS * torch.finfo(probe.dtype).eps * _peaks(image)
    is_local = (_peaks(far) <= rounding / _ROUNDINGS**2).all()
    return bool(is_local and (_peaks(moved[inside]) <= rounding).all())


@torch.inference_mode(False)
@torch.no_grad()
def _as_blur(operator: Operator, probe: Tensor, image: Tensor) -> Blur | None:
    """Its answer to a point is the kernel, if some boundary then gives its answer to the noise."""
    if image.shape != probe.shape:
        return None
    point, middle = torch.zeros_like(probe), [n // 2 for n in probe.shape[2:]]
    point[:, :, middle[0], middle[1]] = 1
    kernel, rounding = (
        operator.plan(probe).forward(point),
        _ROUNDINGS * torch.finfo(probe.dtype).eps,
    )
    is_tap = (kernel.abs() > rounding / _ROUNDINGS**2 * _peaks(kernel)).any(0).any(0)
    if not is_tap.any():
        return None
    for axis, places in enumerate(is_tap.nonzero().T):
        reach = int((places - middle[axis]).abs().max())
        if 2 * reach + 1 > probe.shape[2 + axis] // 2:
            return None
        kernel = kernel.narrow(2 + axis, middle[axis] - reach, 2 * reach + 1)
    kernel = (kernel[:1, :1] if (kernel == kernel[:1, :1]).all() else kernel).clone()
    blurs = (Blur(kernel, boundary) for boundary in BOUNDARIES if boundary != "valid")
    allowed = rounding * _peaks(image)
    return next((blur for blur in blurs if (_peaks(blur(probe) - image) <= allowed).all()), None)


def _peaks(x: Tensor) -> Tensor:
    """Of each plane, as a dim one is no rounding of a bright one."""
    return x.abs().amax((2, 3), keepdim=True)


def _defines(operator: Operator, name: str) -> bool:
    return getattr(type(operator), name) is not getattr(Operator, name) or name in vars(operator)


def _has_adjoint(operator: Operator) -> bool:
    if type(operator) is LinearMap:
        return operator.adjoint_function is not None or "adjoint" in vars(operator)
    return _defines(operator, "adjoint") or _defines(operator, "plan")


def _has_norm(operator: Operator) -> bool:
    if type(operator).norm_bound is LinearMap.norm_bound:
        return operator._given_norm is not None
    return _defines(operator, "norm_bound")
