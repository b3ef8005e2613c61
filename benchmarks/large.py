"""Volumes that are not held whole: beside the whole solve and its tiles, and one of 4 GB."""

import argparse
import contextlib
import functools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import in_new_process, table, timed
from scipy import ndimage
from scoring import widefield
from tiles import run

from torchpd import models
from torchpd.io.reading import open_stack

FITS, HUGE = (64, 768, 768), (40, 5120, 5120)
BLUR, MEMORY = (1.5, 1.0, 1.0), 1.5e9
LINES = {"denoise": "denoise --volume", "deconvolve": "deconvolve --gaussian 1.5,1,1"}
_SIDE, _SCRIPT = 128, Path(__file__).resolve()


@functools.cache
def specimens(depth: int, is_blurred: bool) -> list[np.ndarray]:
    random, shape = np.random.default_rng(0), (depth, _SIDE, _SIDE)
    found = [getattr(widefield, x)(shape, random) for x in ("filaments", "nuclei", "beads") * 2]
    found = [ndimage.gaussian_filter(x.astype("f4"), 0.8) for x in found]
    return [ndimage.gaussian_filter(x / x.max(), BLUR if is_blurred else 0) for x in found]


def light(shape: tuple, is_blurred: bool = False) -> Iterator[np.ndarray]:
    """The planes of a field of specimens, each with its own brightness, on a ground of 20."""
    random, counts = np.random.default_rng(0), [n // _SIDE for n in shape[1:]]
    which, peaks = random.integers(6, size=counts), random.uniform(200, 2000, counts).astype("f4")
    for planes in np.stack(specimens(shape[0], is_blurred), 1):
        yield 20 + (planes[which] * peaks[..., None, None]).swapaxes(1, 2).reshape(shape[1:])


def prepare(shape: tuple, job: str) -> None:
    random = np.random.default_rng(1)
    counts = (random.poisson(x).astype("f4") for x in light(shape, job == "deconvolve"))
    tifffile.imwrite(
        "in.ome.tif", counts, shape=shape, dtype="f4", bigtiff=True, metadata={"axes": "ZYX"}
    )


def decibels(name: str, shape: tuple) -> float:
    with open_stack(Path(name), max_pixels=2**40) as stack:
        pages = stack.window([*range(shape[0])], slice(None), slice(None))[..., 0]
    errors = [np.mean((u - x) ** 2) for u, x in zip(pages, light(shape), strict=True)]
    return -10 * np.log10(np.mean(errors))


def from_python(job: str, way: str) -> float:
    """The seconds for the tiles, or for Dask's chunks, with the memory of the command's chunks."""
    import dask.array

    f, options = tifffile.imread("in.ome.tif"), {"ndim": 3, "memory": 0.43e9}
    f = dask.array.from_array(f, (16, 256, 256)) if way == "dask" else f
    given = [models.gaussian_kernel(BLUR, 3)] * (job == "deconvolve")
    model = (models.Deconvolve if given else models.Denoise)(**options)
    seconds, u = timed(lambda: np.asarray(model(f, *given)))
    np.save("out.npy", u)
    return seconds


def command(job: str, output: str, memory: float | None) -> list[float]:
    limit = f"--memory {memory / 1e9}GB" if memory else ""
    return in_new_process(_SCRIPT, "run", f"{LINES[job]} in.ome.tif -o {output} {limit}")


def beside_the_whole(job: str) -> Iterator[list]:
    prepare(FITS, job)
    seconds, peak = command(job, "out.tif", 1e12)
    whole = decibels("out.tif", FITS)
    yield [f"`{job}`, whole", f"{seconds:.1f}", f"{peak:.2f}", ""]
    for name, output, memory in ("tiles", "out.tif", None), ("chunks", "out.ome.zarr", MEMORY):
        seconds, peak = command(job, output, memory)
        yield [name, f"{seconds:.1f}", f"{peak:.2f}", f"{decibels(output, FITS) - whole:+.3f}"]
    for way in "tiles", "dask":
        seconds = in_new_process(_SCRIPT, "python", job, way)
        yield [f"Python, {way}", f"{seconds:.1f}", "", f"{decibels('out.npy', FITS) - whole:+.3f}"]


def huge(job: str) -> Iterator[list]:
    prepare(HUGE, job)
    seconds, peak = command(job, "out.ome.zarr", MEMORY)
    gain = decibels("out.ome.zarr", HUGE) - decibels("in.ome.tif", HUGE)
    yield [f"`{job}`", f"{seconds:.0f}", f"{peak:.2f}", f"{gain:+.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--huge", action="store_true", help="take 4 GB, and 20 GB of the disk")
    parser.add_argument("--only", choices=LINES)
    arguments, rows = parser.parse_args(), []
    for job in [arguments.only] if arguments.only else LINES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for row in (huge if arguments.huge else beside_the_whole)(job):
                rows.append(row)
                print(row, file=sys.stderr)
    gain = "dB gained" if arguments.huge else "dB over the whole"
    table(["", "seconds", "GB", gain], rows)


if __name__ == "__main__":
    ways = {"run": run, "python": from_python}
    print(ways[sys.argv[1]](*sys.argv[2:])) if ways.keys() & sys.argv[1:2] else main()
