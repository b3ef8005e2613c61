"""TV deconvolution by ADMM in plain torch, as a specialist would write it.

The method is that of Almeida and Figueiredo (2013): on a periodic grid, the frame is a mask.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchpd.operators.blur import fast_length

# The penalties of the data that are tried, and that of the edges, in weights per contrast.
PENALTIES, EDGES = (0.3, 0.1, 0.03), 4
MOST_ITERATIONS = 100


def _differences(u: Tensor) -> Tensor:
    return torch.stack([u.roll(-1, axis) - u for axis in (-1, -2)])


def _gathered(p: Tensor) -> Tensor:
    return p[0].roll(1, -1) + p[1].roll(1, -2) - p.sum(0)


def _spectra(kernel: Tensor, grid: list[int]) -> tuple[Tensor, Tensor]:
    """Of the blur and of minus the Laplacian."""
    placed = F.pad(kernel, (0, grid[1] - kernel.shape[1], 0, grid[0] - kernel.shape[0]))
    down = torch.fft.fftfreq(grid[0], device=kernel.device)
    waves = down[:, None], torch.fft.rfftfreq(grid[1], device=kernel.device)
    blur = rfft2(placed.roll([-(taps // 2) for taps in kernel.shape], (0, 1)))
    return blur, sum((2 * (torch.pi * wave).sin()) ** 2 for wave in waves)


def _shrunk(p: Tensor, amount: float) -> Tensor:
    """The norm is over directions and colours."""
    return p * (1 - amount / p.square().sum((0, 2), True).sqrt().clamp(min=amount))


def unknown_border(
    f: Tensor, kernel: Tensor, weight: float, data: float, edges: float
) -> Iterator[Tensor]:
    """The iterates, for the penalties `data` and `edges`. They take four transforms each."""
    (height, width), margin = f.shape[2:], len(kernel) // 2
    grid = [fast_length(size + 2 * margin) for size in (height, width)]
    widths = margin, grid[1] - width - margin, margin, grid[0] - height - margin
    pull, target = F.pad(torch.full_like(f, 1 / (1 + data)), widths), F.pad(f, widths, "replicate")
    blur, laplacian = _spectra(kernel, grid)
    inverse = 1 / (data * blur.abs().square() + edges * laplacian)
    gains = data * blur.conj() * inverse, edges * inverse
    blurred, slopes = target.clone(), _differences(target)
    while True:
        fitted, sparse = blurred.lerp(target, pull), _shrunk(slopes, weight / edges)
        spectrum = gains[0] * rfft2(2 * fitted - blurred)
        spectrum += gains[1] * rfft2(_gathered(2 * sparse - slopes))
        u = irfft2(spectrum, grid)
        blurred.add_(irfft2(blur * spectrum, grid) - fitted, alpha=1.7)
        slopes.add_(_differences(u) - sparse, alpha=1.7)
        yield u[..., margin : margin + height, margin : margin + width]


def tuned(
    f: Tensor, kernel: Tensor, weight: float, is_good: Callable[[Tensor], bool]
) -> tuple[Callable[[], Tensor], bool]:
    """Return the call with the best penalty and the least count, and whether it gets there."""
    edges, count, best = (
        EDGES * weight / (f.std().item() * f.shape[1] ** 0.5),
        MOST_ITERATIONS,
        None,
    )
    for data in PENALTIES:
        run = partial(unknown_border, f, kernel, weight, data, edges)
        steps = enumerate(itertools.islice(run(), count), 1)
        if reached := next((k for k, u in steps if is_good(u)), None):
            count, best = reached, run
    return lambda: next(itertools.islice((best or run)(), count - 1, None)), best is not None


def periodic(f: Tensor, kernel: Tensor, weight: float, edges: float, count: int) -> Tensor:
    """A circular blur takes two transforms. The differences across the border cost nothing."""
    grid = list(f.shape[2:])
    blur, laplacian = _spectra(kernel, grid)
    inverse = 1 / (blur.abs().square() + edges * laplacian)
    known, gain, slopes = blur.conj() * inverse * rfft2(f), edges * inverse, _differences(f)
    counted = torch.ones_like(slopes)
    counted[0, ..., -1] = counted[1, ..., -1, :] = 0
    for _ in range(count):
        sparse = slopes.lerp(_shrunk(counted * slopes, weight / edges), counted)
        u = irfft2(known + gain * rfft2(_gathered(2 * sparse - slopes)), grid)
        slopes.add_(_differences(u) - sparse, alpha=1.8)
    return u
