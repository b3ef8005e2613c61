"""What happens when a constructor's argument is assigned later: it is obeyed or refused."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from torch import nn

from torchpd._tensors import require_choice


class Configured(nn.Module):
    """A module that checks its settings at every assignment."""

    #: The values that each setting may take.
    _choices: Mapping[str, Sequence[object]] = MappingProxyType({})

    def __setattr__(self, name: str, value: Any) -> None:
        if choices := self._choices.get(name):
            if len(choices) == 1 and value != choices[0]:
                kind = type(self).__name__
                raise AttributeError(f"this {kind} was built for its {name}; create a new one")
            require_choice(name, value, choices)
        super().__setattr__(name, value)

    def _choose(self, name: str, value: object, choices: Sequence[object]) -> None:
        """Sets a setting that is read at every call."""
        require_choice(name, value, choices)
        vars(self).update({name: value, "_choices": {**self._choices, name: choices}})

    def _freeze(self, **settings: object) -> None:
        """Sets those from which the constructor has derived something else."""
        frozen = {name: (value,) for name, value in settings.items()}
        vars(self).update(settings, _choices={**self._choices, **frozen})
