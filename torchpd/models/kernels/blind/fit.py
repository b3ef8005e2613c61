"""The kernel's half of a turn: the one that blurs a cartoon's edges into the picture's.

    min ‖k * ∇u - ∇f‖² + ridge · ‖k‖² + smoothness · ‖∇k‖²,    k ≥ 0

Its sum is free, to make up for the contrast that a cartoon loses, and is set to one afterwards.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpd.expressions import Expression, Variable
from torchpd.fusion import fused_on_gpu
from torchpd.models.kernels.blind import support
from torchpd.models.kernels.blind.cartoon import GRADIENT, Canvas, around_origin, laplacian
from torchpd.operators.blur import fast_length
from torchpd.solvers import ForwardBackwardSolver
from torchpd.terms import NonNegative, Term

# As shares of the edges' energy and of the noise's variance.
_RIDGE, _SMOOTHNESS = 0.01, 40
_ITERATIONS = 30
_TINY = 1e-12


class _Quadratic(Term):
    """`<k, G k> / 2 - <b, k>` of a square kernel in a row, for a convolution `G`.

    That is the misfit up to a constant, at the cost of the kernel's size and not the picture's.
    """

    is_global = is_convex = True
    #: Of `G`, on a grid so large that nothing wraps.
    spectrum: Tensor
    b: Tensor

    def __init__(self, expression: Expression, spectrum: Tensor, b: Tensor) -> None:
        super().__init__(expression, b=b.flatten(1))
        self.spectrum, self._size = spectrum, b.shape[-1]

    def product(self, z: Tensor) -> Tensor:
        n, grid = self._size, (self.spectrum.shape[1],) * 2
        found = irfft2(self.spectrum * rfft2(z.unflatten(1, (n, n)), grid), grid)
        return found[:, :n, :n].flatten(1)

    def value(self, z: Tensor) -> Tensor:
        return (z * (self.product(z) / 2 - self.b)).sum(1, keepdim=True)

    def gradient(self, z: Tensor) -> Tensor:
        return self.product(z) - self.b

    def lipschitz(self) -> Tensor:
        return self.spectrum.amax((1, 2))


def fitted(
    canvas: Canvas, u: Tensor, kernel: Tensor, spectrum: Tensor, count: int, noise: float
) -> Tensor:
    """Fit a kernel to the `count` highest steps of the cartoon `u`, from a `kernel` on the CPU."""
    edges, heights = _steps(u, canvas.is_seen)
    sharp = rfft2(
        _highest(edges, heights, heights.flatten().topk(count, sorted=False).values.min())
    )
    # Where the picture is not seen, the last kernel stands in for it. So `G` stays a convolution.
    predicted = irfft2(spectrum[:, :, None] * sharp, canvas.grid)
    blurred = rfft2(torch.where(canvas.is_seen[:, :, None], canvas.gradient, predicted))

    size, side = kernel.shape[-1], fast_length(2 * kernel.shape[-1])
    # The rest is so small a problem that a GPU would only wait for its launches.
    both = irfft2(torch.cat(_correlated(sharp, blurred)), canvas.grid)
    lags, b = around_origin(both, side).cpu().split(1)
    b = around_origin(b.roll((-(side // 2),) * 2, (1, 2)), size)
    gram = rfft2(lags.roll((-(side // 2),) * 2, (1, 2))).real
    # The wider a kernel is spread, the lower are its taps, and their differences.
    smoothness = _SMOOTHNESS * noise**2 / kernel.square().sum() ** 2
    energy = lags[0, side // 2, side // 2]
    gram = gram + _RIDGE * energy + smoothness * laplacian((side, side), gram) + _TINY

    k, solver = Variable("k"), ForwardBackwardSolver(_ITERATIONS, None, compile=False)
    misfit, start = _Quadratic(k, gram, b), kernel.flatten(1)
    gain = (start * misfit.b).sum() / (start * misfit.product(start)).sum()
    found = solver(misfit + NonNegative(k), gain.clamp(min=0) * start)
    return support.normalised(found.reshape(kernel.shape))


@fused_on_gpu
def _steps(u: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
    edges = GRADIENT.plan(u).forward(u)
    return edges, edges.square().sum(2) * is_seen


@fused_on_gpu
def _highest(edges: Tensor, heights: Tensor, least: Tensor) -> Tensor:
    return edges * (heights >= least.clamp(min=_TINY))[:, :, None]


@fused_on_gpu
def _correlated(sharp: Tensor, blurred: Tensor) -> tuple[Tensor, ...]:
    """Return the spectra of the edges' correlation with themselves and with the picture's."""
    return tuple((sharp.conj() * x).sum((1, 2)) for x in (sharp, blurred))
