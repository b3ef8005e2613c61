"""A simulated widefield microscope, and Richardson-Lucy to compare with. In NumPy and SciPy."""

import numpy as np
from scipy import fft

#: Of a voxel, in micrometres: depth, height, width.
SPACING = (0.2, 0.1, 0.1)


def psf(
    shape: tuple[int, ...],
    aperture: float = 1.2,
    wavelength: float = 0.52,
    spacing: tuple[float, ...] = SPACING,
) -> np.ndarray:
    """The intensity of a defocused circular pupil in water, centred as `Blur` expects."""
    depth = (np.arange(shape[0]) - shape[0] // 2) * spacing[0]
    down, across = (np.fft.fftfreq(n, step) for n, step in zip(shape[1:], spacing[1:], strict=True))
    lateral = np.hypot(down[:, None], across)
    axial = np.sqrt(((1.33 / wavelength) ** 2 - lateral**2).clip(0))
    pupil = (lateral < aperture / wavelength) * np.exp(2j * np.pi * axial * depth[:, None, None])
    light = np.fft.fftshift(np.abs(np.fft.ifft2(pupil)) ** 2, (1, 2))
    return (light / light.sum()).astype(np.float32)


def hollow_shapes(shape: tuple[int, ...], random: object = None) -> np.ndarray:
    """A sphere, a box and a tube, with walls of brightness one."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    sphere = np.sqrt(z**2 + (y + 0.35) ** 2 + (x + 0.35) ** 2) - 0.34
    box = np.maximum(np.maximum(abs(z), abs(y + 0.35)), abs(x - 0.45)) - 0.22
    tube = np.where(abs(x) < 0.7, np.hypot(z, y - 0.5) - 0.2, 1)
    return (np.abs([sphere, box, tube]).min(0) < 0.06).astype(np.float32)


def filaments(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Twelve threads that bend gently, and lie rather flat."""
    scene = np.zeros(shape, np.float32)
    for _ in range(12):
        headings = (random.normal(size=3) + random.normal(0, 0.05, (400, 3)).cumsum(0)) * (
            0.3,
            1,
            1,
        )
        steps = 0.25 * headings / np.linalg.norm(headings, axis=1, keepdims=True)
        path = (random.uniform(0.25, 0.75, 3) * shape + steps.cumsum(0)).astype(int)
        path = path[((path >= 3) & (path < np.subtract(shape, 3))).all(1)]
        np.add.at(scene, tuple(path.T), random.uniform(0.4, 1))
    return scene


def beads(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    scene = np.zeros(shape, np.float32)
    places = (random.uniform(0.15, 0.85, (40, 3)) * shape).astype(int)
    scene[tuple(places.T)] = random.uniform(0.3, 1, 40)
    return scene


def nuclei(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Two solid bodies with a coarse grain."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    is_inside = np.min([z**2 + (y - at) ** 2 + (x - at) ** 2 for at in (-0.3, 0.3)], 0) < 0.17
    grain = np.kron(random.uniform(0.4, 1.6, [n // 4 for n in shape]), np.ones((4, 4, 4)))
    return (is_inside * grain).astype(np.float32)


def recording(shape: tuple[int, ...], peak: float, wraps: bool = True) -> tuple[np.ndarray, ...]:
    """Counts that reach about `peak`, their PSF, and the truth in the same units.

    Light that leaves the stack comes back at its other side if it `wraps`, and else is lost.
    """
    truth, kernel = hollow_shapes(shape), psf(shape)
    margins = [0 if wraps else n // 2 for n in shape]
    scene, spread = (np.pad(x, [(m, m) for m in margins]) for x in (truth, kernel))
    blurred = _filtered(scene, np.fft.rfftn(np.fft.ifftshift(spread))).clip(0)
    blurred = blurred[tuple(slice(m, m + n) for m, n in zip(margins, shape, strict=True))]
    gain = peak / blurred.max()
    counts = np.random.default_rng(0).poisson(gain * blurred)
    return counts.astype(np.float32), kernel, gain * truth


def richardson_lucy(counts: np.ndarray, kernel: np.ndarray, iterations: int = 100) -> np.ndarray:
    response = fft.rfftn(fft.ifftshift(kernel))
    mirrored, scene = response.conj(), np.full_like(counts, counts.mean())
    for _ in range(iterations):
        scene *= _filtered(counts / _filtered(scene, response).clip(1e-6), mirrored)
    return scene


def correlation(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.corrcoef(np.ravel(found), np.ravel(truth))[0, 1])


def _filtered(x: np.ndarray, response: np.ndarray) -> np.ndarray:
    return fft.irfftn(fft.rfftn(x) * response, x.shape, (0, 1, 2))
