"""What a TIFF file says beyond its pixels, and the voxel size in that."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from torchpd.io.formats.tiff import ome
from torchpd.io.formats.tiff.geo import Tags
from torchpd.io.header import known_sizes
from torchpd.io.units import MICROMETRES

_INCHES = {tifffile.RESUNIT.INCH: 1.0, tifffile.RESUNIT.CENTIMETER: 2.54}


@dataclass(frozen=True)
class Metadata:
    #: The axes that it speaks of.
    axes: str
    #: Pixels per unit, across and down, and that unit.
    resolution: tuple[float, float]
    unit: Any
    ome: str | None = None
    imagej: dict[str, Any] | None = None
    #: Its entries as they are stored.
    imagej_text: bytes = b""
    shaped: dict[str, Any] | None = None
    description: str | None = None
    lookup_table: np.ndarray | None = None
    #: How slices were stored that a viewer takes for colours.
    packing: dict[str, Any] | None = None
    #: GeoTIFF's tags by their codes, each with its type and values.
    geo: Tags | None = None

    @property
    def dpi(self) -> tuple[float, float] | None:
        if (inch := _INCHES.get(self.unit)) is None or self.resolution == (1, 1):
            return None
        return self.resolution[0] * inch, self.resolution[1] * inch

    def voxel(self) -> tuple[dict[str, float], bool]:
        """Its sizes, and whether they are in micrometres."""
        stated: Any = self.imagej or self.shaped or {}
        if self.ome:
            sizes, units = ome.voxel(self.ome)
        elif "unit" in stated or "spacing" in stated:
            across, down = self.resolution
            # ImageJ leaves out a step of exactly one.
            step = stated.get("spacing", 1 if self.imagej and "Z" in self.axes else None)
            sizes = {"X": 1 / across, "Y": 1 / down, "Z": step}
            units = {k: stated.get(f"{k.lower()}unit", stated.get("unit")) for k in sizes}
        else:
            return {}, True
        known = known_sizes(sizes)
        factors = {axis: MICROMETRES.get(str(units[axis]).lower(), 0) for axis in known}
        if not all(factors.values()):
            return known, False
        return {axis: size * factors[axis] for axis, size in known.items()}, True
