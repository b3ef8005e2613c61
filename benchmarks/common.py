"""Timing, memory and tables for the benchmarks."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import skimage.data
import torch
import torch.nn.functional as F

ROOT = Path(__file__).parent.parent


class Pair(NamedTuple):
    """Our call and its yardstick, whose time counts so many `times`."""

    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    times: float = 1
    note: str = ""


class Row(NamedTuple):
    """One of yardsticks.py. `build` gives the pair, or several, for one of the sizes."""

    name: str
    yardstick: str
    build: Callable[[int], Pair | list[Pair]]
    sizes: tuple[int, int] = (128, 512)


def with_gradient(layer: Callable[[], torch.Tensor]) -> Callable[[], None]:
    return torch.enable_grad()(lambda: layer().square().mean().backward())


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def best_time(function: Callable[[], Any], budget: float = 1.5) -> float:
    """The best of as many calls as fit into `budget` seconds."""
    times: list[float] = []
    while sum(times) < budget:
        times.append(timed(function)[0])
    return min(times)


def camera(size: int) -> torch.Tensor:
    image = torch.tensor(skimage.data.camera())[None, None] / 255
    return F.interpolate(image, size, mode="bicubic", antialias=True)


def noisy(image: torch.Tensor, sigma: float = 0.1) -> torch.Tensor:
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def peak_memory(function: Callable[[], Any]) -> float:
    """Megabytes by which the resident set grows at most. It needs Linux."""

    def status(key: str) -> float:
        return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    function()
    return status("VmHWM") - before


# With this, glibc returns freed tensors at once, so the resident set is what is in use.
EXACT_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "65536"}


def in_new_process(*arguments: object, **environment: str) -> Any:
    """Runs Python with these arguments, and reads the last line that it prints as JSON."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Prints, and returns, a Markdown table."""
    lines = [
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    ]
    print(text := "\n".join(lines), end="\n\n", flush=True)
    return text
