"""Splits objects into their tensors and all the rest, which then serves as a key."""

from __future__ import annotations

import functools
import io
import pickle
import types
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

# Apart from this package's own classes and functions, these are known to read nothing else.
_KNOWN = {OrderedDict, functools.partial, slice, range, complex, types.EllipsisType}
_KNOWN |= {torch.dtype, torch.device, torch.Size}
_KNOWN |= {nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict}


class Frozen(NamedTuple):
    #: The pickle, with the form of each tensor in its place.
    key: bytes
    tensors: list[Tensor]

    def thawed(self, tensors: Sequence[Tensor]) -> Any:
        """Return a copy of the objects that holds these tensors."""
        return _Thawer(self.key, tensors).load()


def frozen(thing: object) -> Frozen | None:
    """Return None if it holds a user's code, or anything else that is not known."""
    freezer = _Freezer(file := io.BytesIO())
    try:
        freezer.dump(thing)
    except pickle.PicklingError:
        return None
    return Frozen(file.getvalue(), freezer.tensors)


def _tensor(position: int, *form: object) -> Tensor:
    """Stands for a tensor in a pickle. A `_Thawer` puts its own function here."""
    raise pickle.UnpicklingError("this pickle does not hold its tensors")


class _Freezer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.tensors: list[Tensor] = []

    def reducer_override(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in (Tensor, nn.Parameter) and thing.layout == torch.strided:
            self.tensors.append(thing)
            form = tuple(thing.shape), thing.stride(), str(thing.dtype)
            return _tensor, (len(self.tensors) - 1, *form)
        if not _is_known(thing if isinstance(thing, (type, types.FunctionType)) else kind):
            raise pickle.PicklingError(f"{kind.__name__} may read anything")
        return NotImplemented


class _Thawer(pickle.Unpickler):
    def __init__(self, key: bytes, tensors: Sequence[Tensor]) -> None:
        super().__init__(io.BytesIO(key))
        self._tensors = tensors

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _tensor.__name__):
            # The unpickler remembers this function, so one that held `self` would be a cycle.
            tensors = self._tensors
            return lambda position, *form: tensors[position]
        return super().find_class(module, name)


def _is_known(code: Any) -> bool:
    if code in _KNOWN:
        return True
    # A slab talks to other processes, and a closure cannot be pickled.
    home = code.__module__ or ""
    is_own = home.startswith("torchpd.") and home != "torchpd.distributed"
    return is_own and "<" not in code.__qualname__
