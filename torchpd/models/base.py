"""The base class of the models: their solver, their weight and their regulariser."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchpd import fusion, graphs
from torchpd._settings import Configured
from torchpd._tensors import Scalar, as_data, is_transformed, refuse, require_choice
from torchpd.models.estimation.degradation import Degradation
from torchpd.models.images import pipelines
from torchpd.models.images.tone import curve_of
from torchpd.models.learned import kinds
from torchpd.models.learned.prior import LearnedPrior
from torchpd.models.learned.regularizers import PlugAndPlay
from torchpd.models.regularizers import Convex, Regularizer
from torchpd.solvers import PrimalDualSolver

#: A name, one of the shipped networks, or a denoiser `(image, sigma) -> image`.
Choice = str | Callable[..., Tensor] | None


class Model(Configured):
    """An energy with its solver.

    With `learnable=True` the weight is multiplied by `exp(log_gain)`, a parameter that starts
    at zero. The weight thus stays positive, and `weight=None` still follows each image's noise.
    """

    weight: Scalar | None
    solver: nn.Module
    regularizer: Choice
    #: The network behind `regularizer="learned"`.
    learned: nn.Module | None
    #: What the other names of a regulariser mean in this model.
    _convex: type[Convex]
    #: By their kind, networks as they ship, which the learned regulariser may call on.
    _helpers: Mapping[Any, nn.Module]
    #: A call needs so many arguments, so a mask among them is meant for the model.
    _operands = 1

    #: Whether `gamma` may be `"auto"`.
    _chooses_curve = False
    #: Whether a tile has to reach across the holes of the mask.
    _fills_holes = False

    def __init__(
        self,
        weight: Scalar | None,
        solver: nn.Module | None,
        learnable: bool,
        strength: float = 1.0,
    ) -> None:
        super().__init__()
        if weight is not None and not isinstance(weight, Tensor) and not 0 <= weight < math.inf:
            raise ValueError(f"weight must be finite and not negative, not {weight}")
        if isinstance(weight, Tensor) and not isinstance(weight, nn.Parameter):
            self.register_buffer("weight", weight)
        else:
            self.weight = weight
        self.solver, self.strength = solver, strength  # type: ignore[assignment]
        self.log_gain = nn.Parameter(torch.zeros(())) if learnable else None
        self._freeze(learnable=learnable)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "solver" and (value is None or value is not self._modules.get(name)):
            self._is_solver_given = value is not None
            value = self._default_solver() if value is None else value
        if name == "strength" and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"strength must be a finite number, and not negative, not {value!r}")
        if name == "memory" and not (value is None or value > 0):
            raise ValueError(f"memory must be a positive number of bytes, not {value}")
        if name == "noise" and value is not None:
            value = as_data(value, "noise")
            refuse((value < 0) | (value * 0 != 0), "noise must be finite and not negative")
        if name == "gamma" and not (value == "auto" and self._chooses_curve):
            curve_of(value)
        if name == "regularizer" and name not in self._choices:
            kinds.check_denoiser(value)
        super().__setattr__(name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if library := _library_of(args[0] if args else kwargs.get("f")):
            return self._on_foreign_array(library, args, kwargs)
        # A survey changes during the call, so that is not replayed.
        own = super().__call__ if kwargs.get("survey") else self._call
        call = partial(pipelines.called, own, self._operands)
        # A solver with `compile=False` switches off the kernels around its solves too.
        if getattr(self.solver, "compilation", True) or is_transformed():
            return call(*args, **kwargs)
        with fusion.plain():
            return call(*args, **kwargs)

    def _on_foreign_array(self, library: str, args: Any, kwargs: Any) -> Any:
        signature = inspect.signature(self.forward)
        if "survey" not in signature.parameters:
            raise TypeError(f"{self._get_name()} takes no array of {library}; give np.asarray(f)")
        given = signature.bind(*args, **kwargs).arguments
        if library == "xarray":
            from torchpd.models.images import labelled

            return labelled.called(self, given, getattr(self, "scale", 1))
        from torchpd.models.images import lazy

        return lazy.called(self, given)

    @graphs.replayed
    def _call(self, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)

    def current_weight(self, automatic: Callable[[], Scalar]) -> Scalar:
        """Return the given weight or else the automatic one, times the factors on it."""
        weight = automatic() if self.weight is None else self.weight
        weight = weight if self.strength == 1 else self.strength * weight
        return weight if self.log_gain is None else weight * self.log_gain.exp()

    @property
    def given_solver(self) -> nn.Module | None:
        """The user's solver, or None. Without one, a network brings its own."""
        return self.solver if self._is_solver_given else None

    @property
    def _network(self) -> Any:
        """The kind of network that `"learned"` means."""
        return LearnedPrior

    def _default_solver(self) -> nn.Module:
        return PrimalDualSolver(tol="picture")

    @property
    def _may_wait(self) -> bool:
        """Whether to inspect input on a GPU. A user's fixed count promises no synchronisation."""
        return getattr(self.given_solver, "tol", 0) is not None

    def _choose_regularizer(self, choice: Choice, names: Sequence[str | None]) -> None:
        """Set the regulariser. A convex one may later be exchanged for another convex one."""
        is_network = isinstance(choice, tuple(kinds.SHIPPED))
        if is_network or choice == "learned":
            self.learned = choice if is_network else self._network(self.learnable)  # type: ignore[assignment]
            return self._freeze(regularizer="learned")
        self.learned = None
        if callable(choice):
            self.regularizer = choice
        else:
            require_choice("regularizer", choice, (*names, "learned"))
            self._choose("regularizer", choice, names)

    def _regularizer(self, degradation: Degradation) -> Regularizer:
        """Return the regulariser, set up for one image."""
        if self.learned is not None:
            return kinds.regularizer_of(self.learned, degradation)(self, degradation)
        kind = PlugAndPlay if callable(self.regularizer) else self._convex
        return kind(self, degradation)

    def _load_from_state_dict(
        self, state_dict: Mapping[str, Any], prefix: str, *others: Any, **named: Any
    ) -> None:
        """Make room for what was fine-tuned: the gain, and any of the shipped networks."""
        if self.log_gain is None and f"{prefix}log_gain" in state_dict:
            like = next(self.parameters(), torch.empty(()))
            self.log_gain = nn.Parameter(like.new_zeros(()), requires_grad=False)
        if (network := self._modules.get("learned")) is not None:
            self.learned = kinds.fitting(network, state_dict, f"{prefix}learned.")
        super()._load_from_state_dict(state_dict, prefix, *others, **named)


def _library_of(f: Any) -> str | None:
    """Return its name if `f` is an array of Dask or xarray, without importing either."""
    name = "" if isinstance(f, Tensor) else type(f).__module__.partition(".")[0]
    return name if name in ("dask", "xarray") else None
