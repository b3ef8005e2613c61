"""The processor that kernels are built for."""

from __future__ import annotations

import functools
from typing import NamedTuple

import llvmlite.binding as llvm


class Target(NamedTuple):
    triple: str
    cpu: str
    #: As LLVM lists them: `+avx2,-avx512f`.
    flags: str

    @property
    def features(self) -> frozenset[str]:
        return _enabled(self.flags)

    @property
    def bits(self) -> int:
        """The width of a vector."""
        return 512 if "avx512bw" in self.features else 256 if "avx" in self.features else 128

    def lanes(self, itemsize: int) -> int:
        return self.bits // (8 * itemsize)

    @property
    def has_cheap_masks(self) -> bool:
        """Before AVX-512, AMD's processors take tens of cycles for a masked store."""
        is_amd = "sse4a" in self.features
        return self.bits == 512 or (self.bits == 256 and not is_amd)


@functools.cache
def host() -> Target:
    try:
        flags = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        flags = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), flags)


@functools.cache
def _enabled(flags: str) -> frozenset[str]:
    return frozenset(flag[1:] for flag in flags.split(",") if flag.startswith("+"))
