"""A user's network may run more often than the iteration asks for. That must leave no trace."""

from __future__ import annotations

import threading
from typing import Any

from torch import nn


class StatisticsKept:
    """Within it, normalising layers update copies of their running statistics.

    A hook on all modules finds them, as a denoiser may be a closure. A checkpoint enters it once
    for each backward pass.
    """

    def __enter__(self) -> None:
        self._thread, self._kept = threading.get_ident(), dict[nn.Module, dict[str, Any]]()
        self._hook = nn.modules.module.register_module_forward_pre_hook(self._lend_copies)

    def __exit__(self, *error: object) -> None:
        self._hook.remove()
        for module, buffers in self._kept.items():
            module._buffers.update(buffers)

    def _lend_copies(self, module: nn.Module, inputs: object) -> None:
        is_tracking = module.training and getattr(module, "track_running_stats", False)
        if is_tracking and module not in self._kept and threading.get_ident() == self._thread:
            self._kept[module] = own = dict(module.named_buffers(recurse=False))
            module._buffers.update({name: x.clone() for name, x in own.items()})
