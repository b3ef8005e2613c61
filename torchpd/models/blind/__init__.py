"""Deconvolution without a given kernel."""

from torchpd.models.blind.model import BlindDeconvolve

__all__ = ["BlindDeconvolve"]
