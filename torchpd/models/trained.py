"""What `regularizer="learned"` means in a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchpd.models import tiles
from torchpd.models.base import Model
from torchpd.models.degradation import Degradation
from torchpd.models.prior import LearnedPrior
from torchpd.models.prior.unet import PERIOD
from torchpd.models.regularizer import LearnedRegularizer, situations
from torchpd.models.tiles import Needs

Kind = type[LearnedPrior] | type[LearnedRegularizer]
# By a key of its `state_dict`.
_KINDS: dict[str, Kind] = {"network.mixture": LearnedRegularizer, "unet.head": LearnedPrior}


class Trained(Model):
    """A model that may have a learned regulariser: the unrolled network, or the convex one.

    The second comes with a `state_dict` that holds it, and with `LearnedSteps`, which need a solve.
    """

    learned: LearnedPrior | LearnedRegularizer | None

    def _choose_learned(self, regularizer: str | None, learnable: bool) -> None:
        kind = LearnedRegularizer if self._is_legacy else LearnedPrior
        self.learned = kind(learnable) if regularizer == "learned" else None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        learned = self._modules.get("learned") if name == "solver" and self._is_legacy else None
        if isinstance(learned, LearnedPrior) and not learned._is_tuned:
            self._change_to(LearnedRegularizer)

    def _load_from_state_dict(
        self, state_dict: Mapping[str, Any], prefix: str, *others: Any, **named: Any
    ) -> None:
        for key, kind in _KINDS.items():
            if f"{prefix}learned.{key}" in state_dict:
                self._change_to(kind)
        super()._load_from_state_dict(state_dict, prefix, *others, **named)

    def _change_to(self, kind: Kind) -> None:
        """Both have ten parameters. The objects stay, as an optimiser may hold them already."""
        if self.learned is None or isinstance(self.learned, kind):
            return
        other = kind().train(self.learned.training)
        pairs = zip(self.learned.parameters(), list(other.named_parameters()), strict=True)
        for kept, (name, new) in pairs:
            owner, _, attribute = name.rpartition(".")
            kept.grad, kept.data = None, new.data.to(kept.data)
            setattr(other.get_submodule(owner), attribute, kept)
        self.learned = other

    @property
    def _is_unrolled(self) -> bool:
        return isinstance(self.learned, LearnedPrior)

    def _learned_needs(self, needs: Needs) -> Needs:
        """Those of the regulariser alone, if it is a learned one."""
        if self.learned is None:
            return needs
        needs = needs._replace(copies=tiles.LEARNED_COPIES * needs.scale**2)
        planes = tiles.NETWORK_PLANES * needs.scale**2
        return needs._replace(period=PERIOD, planes=planes) if self._is_unrolled else needs

    def _solve_learned(self, data: Any, start: Tensor, known: Degradation) -> Tensor:
        assert self.learned
        solver = self._given_solver
        if isinstance(self.learned, LearnedPrior):
            fuses = getattr(self.solver, "compilation", "auto")
            return self.learned._solve(data, start, known, solver, fuses)
        effort = 1.5 if known.task == "burst" else None
        return self.learned.solve(data, {"u": start}, situations.of(known), solver, 0, effort)["u"]
