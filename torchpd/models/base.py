"""What the models share: a solver, and a weight that can be learned."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn

from torchpd import fusion
from torchpd._settings import Configured
from torchpd._tensors import has_values, is_transformed, is_users, require_choice
from torchpd.models import pipelines, tiles
from torchpd.models.picture_solver import PictureSolver
from torchpd.models.tiles import Needs, Tile
from torchpd.solvers import LearnedSteps, PrimalDualSolver

Weight = float | Tensor


class Model(Configured):
    """An energy with its solver.

    With `learnable=True` the weight is multiplied by `exp(log_gain)`, a parameter that starts
    at zero. It thus stays positive, and `weight=None` still follows each image's noise.
    """

    weight: Weight | None
    solver: nn.Module
    #: So many arguments of a call are needed, so a mask among them is meant for the model.
    _operands = 1
    #: The checked form of each option from `_add_option`.
    _options: Mapping[str, tuple[Callable[[Any], Any], Any]] = MappingProxyType({})

    def __init__(self, weight: Weight | None, solver: nn.Module | None, learnable: bool) -> None:
        super().__init__()
        if weight is not None and not isinstance(weight, Tensor) and not 0 <= weight < math.inf:
            raise ValueError(f"weight must be finite and not negative, not {weight}")
        if isinstance(weight, Tensor) and not isinstance(weight, nn.Parameter):
            self.register_buffer("weight", weight)
        else:
            self.weight = weight
        self.solver = solver  # type: ignore[assignment]
        self.log_gain = nn.Parameter(torch.zeros(())) if learnable else None
        self._freeze(learnable=learnable)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "solver" and (value is None or value is not self._modules.get(name)):
            self._has_own_solver = value is None
            value = self._default_solver() if value is None else value
        if name in self._options and not is_users(self):
            self._add_option(name, value, self._options[name][0])
        else:
            super().__setattr__(name, value)

    def _add_option(self, name: str, value: Any, checked: Callable[[Any], Any]) -> None:
        """One whose name a user's subclass may have taken already, and so keeps for itself."""
        self._options = {**self._options, name: (checked, checked(value))}
        if not is_users(self):
            vars(self)[name] = value

    def _option(self, name: str, default: Any = None) -> Any:
        return self._options[name][1] if name in self._options else default

    def _choose_regularizer(self, regularizer: str | None, choices: Sequence[str | None]) -> None:
        """The learned one has weights, so a model cannot change to it or from it."""
        require_choice("regularizer", regularizer, choices)
        alike = [other for other in choices if (other == "learned") == (regularizer == "learned")]
        self._choose("regularizer", regularizer, alike)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call = super().__call__
        if not is_users(self):
            call = partial(pipelines.called, call, self._operands)
        # What a model computes around its solves is plain if they are.
        if getattr(self.solver, "compilation", True) or is_transformed():
            return call(*args, **kwargs)
        with fusion.plain():
            return call(*args, **kwargs)

    def _default_solver(self) -> nn.Module:
        return PrimalDualSolver()

    @property
    def _given_solver(self) -> nn.Module | None:
        """The learned regulariser brings its own, unless the user has chosen one."""
        return None if self._has_own_solver else self.solver

    @property
    def _may_wait(self) -> bool:
        """Whether to look at input on a GPU. Who asks for a fixed count does not want to wait."""
        return self._has_own_solver or getattr(self.solver, "tol", 0) is not None

    @property
    def _is_legacy(self) -> bool:
        """Whether the solver was trained on this model's energy, which then must not change."""
        return isinstance(getattr(self.solver, "steps", None), LearnedSteps)

    @property
    def _may_be_trained(self) -> bool:
        """Whether parameters may rest on this model's choices, as with a fixed count."""
        is_fixed = getattr(self.solver, "tol", 0) is None
        return self._is_legacy or self.log_gain is not None or is_fixed

    def current_weight(self, automatic: Callable[[], Weight]) -> Weight:
        weight = automatic() if self.weight is None else self.weight
        if (strength := self._option("strength", 1)) != 1:
            weight = strength * weight
        return weight if self.log_gain is None else weight * self.log_gain.exp()


class Tiled(Model):
    """A model whose answer at one place hardly depends on the image far away.

    An image whose solve would take over `memory` bytes goes through in overlapping tiles. Left
    out, `tiles.py` chooses, but a given solver then gets the whole image.
    """

    memory: float | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "memory" and not (value is None or value > 0):
            raise ValueError(f"memory must be a positive number of bytes, not {value}")
        super().__setattr__(name, value)

    def _default_solver(self) -> nn.Module:
        return PictureSolver()

    def _tiles(self, f: Tensor, needs: Needs, obstacle: str | None = None) -> list[Tile]:
        """An `obstacle` names what has to be solved whole."""
        is_ours = self._has_own_solver or isinstance(self.solver, PictureSolver)
        if self.memory is None and (obstacle or not (is_ours and has_values(f))):
            return tiles.whole(f, needs.scale)
        found = tiles.tiles(f, self.memory, needs)
        if obstacle and len(found) > 1:
            raise ValueError(f"{obstacle} cannot go through in tiles, and the whole exceeds memory")
        return found


def checked_strength(strength: float) -> float:
    if not (isinstance(strength, Real) and 0 <= strength < math.inf):
        raise ValueError(f"strength must be a finite number, and not negative, not {strength!r}")
    return float(strength)


def couples_channels(weight: Weight, ndim: int = 2) -> bool:
    """A norm over the channels has one weight for all."""
    return not (isinstance(weight, Tensor) and weight.ndim > ndim and weight.shape[-ndim - 1] > 1)


def positive(scale: Tensor, like: Tensor) -> Tensor:
    """A scale that may be divided by, also for an image without noise."""
    return scale.clamp(min=torch.finfo(like.dtype).tiny ** 0.25)


def per_sample_factor(weight: Weight, like: Tensor) -> Tensor:
    """The weight of the learned regulariser, shaped like the `(B,)` tensor."""
    if isinstance(weight, Tensor) and weight.numel() not in (1, len(like)):
        raise ValueError(
            f"the learned regulariser takes one weight per sample, not {tuple(weight.shape)}"
        )
    return torch.ones_like(like) * (
        weight.to(like).flatten() if isinstance(weight, Tensor) else weight
    )
