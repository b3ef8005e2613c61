"""What is estimated once for an image that is solved in chunks, so that they leave no seam.

The model first runs on a sample of the image, under a `Sampling`, which keeps each estimate. Each
chunk then runs under a `Recall`, which gives those back.
"""

from __future__ import annotations

import copy
import io
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchpd.models.images import tiles
from torchpd.models.images.tiles import Needs, Tile

T = TypeVar("T")

#: Estimates whose names start so hold for all parts of a series.
SERIES = "series/"
# A sampling solves this share of the image, in at most so many tiles.
_SOLVED, _MOST_TILES = 1 / 6, 8


class Survey:
    """That of an image that is there as a whole. It keeps nothing."""

    def __bool__(self) -> bool:
        return type(self) is not Survey

    def once(self, name: str, estimate: Callable[[], T]) -> T:
        """Return an estimate that holds for the whole image."""
        return estimate()

    def under(self, name: str) -> Self:
        """Return the survey of another image that is derived from this one."""
        return self

    def cut(
        self, f: Tensor, memory: float | None, needs: Needs, obstacle: str | None = None
    ) -> list[Tile]:
        """Return the tiles that are to be solved, as `tiles.cut` does."""
        return tiles.cut(f, memory, needs, obstacle)


class Recall(Survey):
    """That of a chunk. `packed` is what `pack` has returned."""

    def __init__(self, packed: bytes | None = None, device: torch.device | str = "cpu") -> None:
        self._prefix, self._found = "", dict[str, Any]()
        if packed:
            self._found = torch.load(io.BytesIO(packed), device, weights_only=False)

    def once(self, name: str, estimate: Callable[[], T]) -> T:
        if (name := self._prefix + name) not in self._found:
            self._found[name] = estimate()
        return self._found[name]

    def under(self, name: str) -> Self:
        other = copy.copy(self)
        other._prefix += f"{name}/"
        return other

    def pack(self, start: str = "") -> bytes:
        """Return the estimates whose names start so, in a form for any process and device."""
        found = {name: x for name, x in self._found.items() if name.startswith(start)}
        torch.save(found, file := io.BytesIO())
        return file.getvalue()


class Sampling(Recall):
    """That of a sample, which is this `share` of the image.

    What only a solve can tell, such as the light that it loses, is taken from the busiest tiles.
    """

    def __init__(self, share: float, packed: bytes | None, device: torch.device | str) -> None:
        super().__init__(packed, device)
        self._share = share
        #: Those of each solve.
        self.needs: list[Needs] = []

    def cut(
        self, f: Tensor, memory: float | None, needs: Needs, obstacle: str | None = None
    ) -> list[Tile]:
        if obstacle:
            raise ValueError(f"{obstacle} cannot go through in chunks")
        self.needs.append(needs)
        # The sample and its copies take the other half.
        half = min(memory or math.inf, tiles.TILE_MEMORY[f.ndim - 2]) / 2
        least = needs.bytes([4 * margin for margin in needs.margins], f.shape[1], f.element_size())
        parts = tiles.cut(f, min(max(half, least), memory or math.inf), needs)
        count = min(math.ceil(len(parts) * _SOLVED / self._share), _MOST_TILES)
        parts = sorted(parts, key=lambda tile: -float(tile.of(f).std()))[:count]
        # Their neighbours are not solved, so they are not blended.
        return [Tile([x._replace(blend=1) for x in tile.spans], tile.scale) for tile in parts]


class Probe(Survey):
    """It stops a model before its first solve, to learn what that needs."""

    class Stop(Exception):
        """Its arguments are the needs and the obstacle."""

    def cut(
        self, f: Tensor, memory: float | None, needs: Needs, obstacle: str | None = None
    ) -> list[Tile]:
        raise self.Stop(needs, obstacle)
