"""The whole command on large files, which go through in tiles: its time and its peak memory."""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path

import blurred
import numpy as np
import tifffile
from common import in_new_process, table, timed
from scipy.ndimage import gaussian_filter

from torchpd.cli import main as command

DECONVOLVE = "deconvolve --kernel kernel.npy --regularizer tv"
LEARNED = "deconvolve --kernel kernel.npy --regularizer learned"
VOLUME = "deconvolve --gaussian 2,1.5,1.5"
#: The name, the size, the command, and whether to compare it with a solve of the whole.
JOBS = [
    ("1 megapixel", (1000, 1000, 3), DECONVOLVE, False),
    ("12 megapixels", (3000, 4000, 3), DECONVOLVE, True),
    ("12 megapixels", (3000, 4000, 3), LEARNED, False),
    ("100 megapixels", (8660, 11548, 3), DECONVOLVE, False),
    ("64×256×256", (64, 256, 256), VOLUME, False),
    ("128×1024×1024", (128, 1024, 1024), VOLUME, False),
]


def repeated(x: np.ndarray, shape: tuple) -> np.ndarray:
    return np.pad(x, [(0, max(n - m, 0)) for n, m in zip(shape, x.shape, strict=True)], "wrap")[
        tuple(map(slice, shape))
    ]


def prepare(shape: tuple, line: str) -> np.ndarray:
    """Writes a picture that repeats, so that it is equally hard at any size. Gives its truth."""
    scene, kernel = blurred.photograph("astronaut")[0].numpy(), blurred.kernels(None)["shake, 19"]
    np.save("kernel.npy", kernel)
    if line == VOLUME:
        scene = np.stack([np.roll(scene[1, ::2, ::2], z // 8 * 16, 1) for z in range(64)])
        f = gaussian_filter(scene, (2, 1.5, 1.5), mode="wrap")
    else:
        scene = scene.transpose(1, 2, 0)
        placed = np.roll(np.pad(kernel, (0, 512 - 19)), (-9, -9), (0, 1))[..., None]
        f = np.fft.ifft2(
            np.fft.fft2(scene, axes=(0, 1)) * np.fft.fft2(placed, axes=(0, 1)), axes=(0, 1)
        ).real
    noise = np.random.default_rng(0).normal(0, 0.01, f.shape)
    f, scene = (
        np.rint(255 * (0.1 + 0.8 * x)).clip(0, 255).astype("u1") for x in (f + noise, scene)
    )
    axes = {"axes": "ZYX" if line == VOLUME else "YXS"}
    tifffile.imwrite("in.tif", repeated(f, shape), imagej=line == VOLUME, metadata=axes)
    return repeated(scene, shape)


def run(line: str) -> list[float]:
    """The command's seconds, and the gigabytes that this process has held at most."""
    seconds, code = timed(lambda: command(line.split()))
    assert not code
    status = Path("/proc/self/status").read_text()
    return [seconds, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9]


def psnr(truth: np.ndarray) -> float:
    return -10 * np.log10(
        np.mean((tifffile.imread("out.tif") / np.float32(255) - truth / np.float32(255)) ** 2)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="jobs whose name or command contains this")
    only, rows, script = parser.parse_args().only, [], Path(__file__).resolve()
    for name, shape, line, is_compared in (job for job in JOBS if only in f"{job[0]} {job[2]}"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            truth, whole = prepare(shape, line), ["", ""]
            call = f"{line} in.tif -o out.tif"
            seconds, peak = in_new_process(script, "run", call)
            if is_compared:
                tiled, (_, most) = (
                    psnr(truth),
                    in_new_process(script, "run", f"{call} --memory 1TB"),
                )
                whole = [f"{most:.1f}", f"{tiled - psnr(truth):+.3f}"]
        figures = f"{seconds:.1f}", f"{1e9 * seconds / truth.size:.0f}", f"{peak:.2f}"
        rows.append([f"`{line.replace(' --kernel kernel.npy', '')}`, {name}", *figures, *whole])
        print(rows[-1], file=sys.stderr)
    table(["", "seconds", "ns per value", "GB", "GB in one piece", "dB gained by tiles"], rows)


if __name__ == "__main__":
    print(run(sys.argv[2])) if sys.argv[1:2] == ["run"] else main()
