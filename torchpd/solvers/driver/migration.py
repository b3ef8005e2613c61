"""Reads saved states of format 1.

They keep all of the control in one dict, `memory`. With the key `relay`, they have later phases.
"""

from __future__ import annotations

from typing import Any

import torch

# For each part of a `State`, its fields and their keys in the `memory`.
_KEYS = {
    "step_state": {"primal_weights": "omega", "curvature": "curvature"},
    "displacement": {"rescaled": "last_way", "rate": "pace"},
    "history": {"energy": "energy", "stationarity": "push", "error": "error", "largest": "largest"},
}


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    first = torch.zeros_like(saved["finished"], dtype=torch.long)
    relay = saved.get("relay", {})
    return _phase(saved) | {
        "phase": relay.get("place", first),
        "next_phase": relay.get("bound_for", first),
        "has_switched": relay.get("has_diverted", False),
        "may_switch": bool(relay),
        "later": {phase: _phase(state) for phase, state in relay.get("legs", {}).items()},
    }


def _phase(saved: dict[str, Any]) -> dict[str, Any]:
    memory = saved["memory"]
    parts = {
        part: {name: memory[key] for name, key in keys.items() if key in memory}
        for part, keys in _KEYS.items()
    }
    return saved | parts | {"moves": saved.get("drift", {})}
