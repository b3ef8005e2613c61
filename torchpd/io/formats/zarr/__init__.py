"""OME-Zarr 0.4 and 0.5. ngff-zarr reads and writes its metadata, and zarr its pixels."""

from torchpd.io.formats.zarr.reading import read
from torchpd.io.formats.zarr.writing import check, write

__all__ = ["check", "read", "write"]
