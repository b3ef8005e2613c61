"""The score of a blind answer, which may lie beside the truth."""

import numpy as np
from scipy.signal import correlate
from torch import Tensor


def aligned_psnr(x: Tensor, truth: Tensor) -> float:
    """At the best shift up to 8, to a quarter of a pixel. No method can tell a shifted kernel."""
    x, inner = x.clamp(0, 1), np.s_[..., 20:-20, 20:-20]
    planes, goal = (y.double().reshape(-1, *y.shape[-2:]).numpy() for y in (x, truth[inner]))
    planes = planes[:, 12:-12, 12:-12]
    errors = correlate(planes**2, np.ones_like(goal), "valid", "fft")
    errors -= 2 * correlate(planes, goal, "valid", "fft")
    x = x.roll([8 - int(k) for k in divmod(errors.argmin(), 17)], (-2, -1))

    def moved(y: Tensor, axis: int) -> list[Tensor]:
        return [y.lerp(y.roll(1 if k > 0 else -1, axis), abs(k) / 4) for k in range(-3, 4)]

    least = min((z - truth)[inner].square().mean() for y in moved(x, -2) for z in moved(y, -1))
    return -10 * np.log10(float(least) + 1e-10)
