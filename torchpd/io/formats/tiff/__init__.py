"""TIFF: plain, as tifffile shapes it, ImageJ's and OME's."""

from torchpd.io.formats.tiff.reading import read
from torchpd.io.formats.tiff.writing import check, write

__all__ = ["check", "read", "write"]
