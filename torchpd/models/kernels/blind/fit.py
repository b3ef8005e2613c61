"""The kernel's half of a turn: the one that blurs a cartoon's edges into the picture's.

    min ‖k * ∇u - ∇f‖² + ridge · ‖k‖² + smoothness · ‖∇k‖²,    k ≥ 0

Its sum is free, to make up for the contrast that a cartoon loses, and is set to one afterwards.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpd.expressions import Expression, Variable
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
    edges = GRADIENT(u)
    heights = edges.square().sum(2) * canvas.is_seen
    least = heights.flatten().topk(count, sorted=False).values.min().clamp(min=_TINY)
    edges = edges * (heights >= least)[:, :, None]
    sharp, size = rfft2(edges), kernel.shape[-1]
    # Where the picture is not seen, the last kernel stands in for it. So `G` stays a convolution.
    predicted = irfft2(spectrum[:, :, None] * sharp, canvas.grid)
    blurred = rfft2(torch.where(canvas.is_seen[:, :, None], canvas.gradient, predicted))

    side = fast_length(2 * size)
    # The rest is so small a problem that a GPU would only wait for its launches.
    lags, b = (
        around_origin(irfft2((sharp.conj() * x).sum((1, 2)), canvas.grid), n).cpu()
        for x, n in ((sharp, side), (blurred, size))
    )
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
