"""Replays whole calls as CUDA graphs, so that a small image does not wait for Python.

docs/architecture.md follows a call through these modules.
"""

from torchpd.graphs.calls import release, replayed

__all__ = ["release", "replayed"]
