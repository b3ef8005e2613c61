"""What all inputs of one call share."""

from __future__ import annotations

import copy
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpd._tensors import has_float64
from torchpd.cli import budget
from torchpd.cli.blurs import Blurs
from torchpd.cli.notes import noting
from torchpd.io import files, overlays
from torchpd.io.flo import read_flow
from torchpd.io.header import Header

_OVERLAYS = {
    "mask": overlays.read_mask,
    "known": overlays.read_mask,
    "scribbles": overlays.read_scribbles,
    "background": overlays.read_background,
}


class Setup:
    """The files that flags name are read once, at the start."""

    #: Whether the parts go through in chunks, and so are never held whole.
    is_chunked = False
    #: What the solve of a chunk may take.
    chunk_memory: float | None = None

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        self.arguments, self.device, given = arguments, device, vars(arguments)
        self.solver = budget.solver(arguments) if "tol" in given else None
        # These are shown when the first job has passed its checks, before it takes its time.
        with noting() as self.notes:
            self.blurs = Blurs(arguments) if "kernel" in given else None
        paths = {name: given[name] for name in _OVERLAYS if isinstance(given.get(name), Path)}
        self.overlays = {k: _OVERLAYS[k](path, arguments.max_pixels) for k, path in paths.items()}
        flow_files = files.by_number(given.get("flows") or [])
        flows = [read_flow(path, arguments.max_pixels) for path in flow_files]
        if len({flow.shape for flow in flows}) > 1 or any(np.isnan(flow).any() for flow in flows):
            raise ValueError("the files of --flows must have one size, and no unknown values")
        self.flows = self.tensor(np.stack(flows)) if flows else None
        self.files: list[Path] = [*flow_files, *paths.values(), *(given.get("kernel") or [])]

    def memory(self, image: Header, pages: int, has_curve: bool = False) -> float | None:
        if self.is_chunked:
            return self.chunk_memory
        has_mask = "mask" in self.overlays or "known" in self.overlays
        has_holes = has_mask or self.arguments.command == "inpaint"
        return budget.memory_for_tiles(
            self.arguments, self.device, image, pages, has_holes, has_curve
        )

    def chunked(self, memory: float | None) -> Setup:
        """Return the same for parts that go through in chunks."""
        other = copy.copy(self)
        other.is_chunked, other.chunk_memory = True, memory
        return other

    def tensor(self, pages: np.ndarray) -> Tensor:
        """`(pages, C, H, W)` from `(pages, H, W, C)`."""
        if pages.dtype == np.float64 and not has_float64(self.device):
            files.tell(f"{self.device} solves in float32; --device cpu keeps all digits")
            pages = pages.astype(np.float32)
        return torch.from_numpy(pages).movedim(-1, 1).contiguous().to(self.device)

    def overlay(self, name: str, image: Header) -> Callable[..., np.ndarray] | None:
        found = self.overlays.get(name)
        return found.laid_over(image, f"--{name}") if found else None

    def known(self, image: Header) -> Callable[..., Tensor] | None:
        if known := self.overlay("known", image):
            return lambda pages, sites: self.tensor(known(pages, sites))
        if mask := self.overlay("mask", image):
            return lambda pages, sites: ~self.tensor(mask(pages, sites))
        return None

    def check(self, count: int, what: str) -> None:
        files.check_size(count, self.arguments.max_pixels, what)
