"""All that a user's method can read: the attributes, globals and closures that its code names.

A method whose snapshot is complete, and the same after a call as before, does the same in every
call for as long as the snapshot stays so.
"""

from __future__ import annotations

import dataclasses
import dis
import enum
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

PLAIN = (int, float, complex, str, bool, type(None), torch.dtype, torch.device, torch.Size)

# Their functions keep no state, or are seen by the recording.
_TRUSTED = ("torch", "torchpd", "math", "cmath", "numpy", "builtins", "operator", "functools")
# With these, code reaches more than it names.
_ESCAPES = frozenset(
    "getattr setattr vars globals eval exec open input print id __dict__ __import__ "  # noqa: SIM905
    "random load loadtxt backends get_default_dtype".split()
)
# What calling an object runs, without the code naming it.
_CALLING = ("__call__", "forward", "_forward_hooks", "_forward_pre_hooks")
_NOT_ARITHMETIC = ("__init__", "__post_init__", "__repr__", "__setattr__", "__delattr__")
_LONGEST_COLLECTION = 256
# No kernel takes these, and following a network would cost more than running it on a small batch.
_LAYERS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Linear)


class Snapshot:
    def __init__(self, owner: object, method: str) -> None:
        self.tensors: list[Tensor] = []
        self.structure: list[Any] = []
        #: False if the method can reach something that cannot be followed.
        self.is_complete = True
        self._undo: list[Callable[[], object]] = []
        self._seen: dict[int, object] = {}
        self._names = {method: None}
        self._owners: list[tuple[object, set[str]]] = []
        self._object(owner)
        # Each method that is found names further attributes, of any of the objects.
        while self.is_complete and (
            pending := [
                (holder, done, name)
                for holder, done in self._owners
                for name in self._names
                if name not in done
            ]
        ):
            for holder, done, name in pending:
                done.add(name)
                self._attribute(holder, name)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Snapshot)
            and self.structure == other.structure
            and list(map(id, self.tensors)) == list(map(id, other.tensors))
        )

    def restore(self) -> None:
        """Takes back what a trial call has changed. Other threads may be reading the rest."""
        for undo in self._undo:
            undo()

    def _visit(self, item: Any) -> None:
        if type(item) in PLAIN or isinstance(item, (np.generic, enum.Enum, range, slice)):
            self.structure.append((type(item), repr(item)))
        elif id(item) not in self._seen:
            self._seen[id(item)] = item
            self._first_visit(item)
        else:
            self.structure.append(list(self._seen).index(id(item)))

    def _first_visit(self, item: Any) -> None:
        if isinstance(item, Tensor):
            self.structure.append((item.shape, item.dtype, item.device))
            self.tensors.append(item)
        elif isinstance(item, (tuple, list, dict)) and len(item) <= _LONGEST_COLLECTION:
            self.structure.append((type(item), len(item)))
            if not isinstance(item, tuple):
                self._keep(item)
            for member in (*item, *item.values()) if isinstance(item, dict) else item:
                self._visit(member)
        elif isinstance(item, types.FunctionType):
            self._function(item)
        elif isinstance(item, (staticmethod, classmethod, property, types.MethodType)):
            self._visit(item.fget if isinstance(item, property) else item.__func__)
            self._visit(getattr(item, "__self__", None))
        elif isinstance(item, (types.ModuleType, type, types.BuiltinFunctionType)):
            home = item.__name__ if isinstance(item, types.ModuleType) else item.__module__
            is_own = any(item in type(holder).__mro__ for holder, _ in self._owners)
            self.structure.append(item)
            self.is_complete &= is_own or (_is_trusted(home) and "random" not in home)
        elif isinstance(item, _LAYERS):
            self.is_complete = False
        elif isinstance(item, (nn.Module, types.SimpleNamespace)) or dataclasses.is_dataclass(item):
            self._names.update(dict.fromkeys(_CALLING))
            self._object(item)
        else:
            self.is_complete = False

    def _object(self, item: object) -> None:
        self._seen[id(item)] = item
        self.structure.append(type(item))
        if hasattr(item, "__dict__"):
            self._keep(vars(item))
            self._owners.append((item, set()))
            self._names.update(dict.fromkeys(_special_methods(type(item))))
            # A container of modules runs them without naming them.
            for child in item.children() if isinstance(item, nn.Module) else ():
                self._visit(child)
        else:
            self.is_complete = False

    def _attribute(self, holder: object, name: str) -> None:
        own = vars(holder)
        for store in (own, *(own.get(k, ()) for k in ("_parameters", "_buffers", "_modules"))):
            if name in store:
                self.structure.append(name)
                self._undo.append(functools.partial(_put_back, store, name, store[name]))
                self._visit(store[name])
        for cls in type(holder).__mro__:
            if name in vars(cls) and cls not in (nn.Module, object):
                self._undo.append(functools.partial(_reset, cls, name, vars(cls)[name]))
                self._visit(vars(cls)[name])

    def _function(self, function: types.FunctionType) -> None:
        names, imports = _names_in(function.__code__)
        self.structure.append(function.__code__)
        self._names.update(dict.fromkeys(names))
        if _is_trusted(function.__module__) and not hasattr(function, "__wrapped__"):
            return
        self.is_complete &= not imports and _ESCAPES.isdisjoint(names)
        scope = function.__globals__
        for name in (name for name in names if name in scope):
            self._undo.append(functools.partial(_put_back, scope, name, scope[name]))
            self._visit(scope[name])
        for cell in function.__closure__ or ():
            if cell == types.CellType():
                self.is_complete = False
                continue
            self._undo.append(functools.partial(setattr, cell, "cell_contents", cell.cell_contents))
            self._visit(cell.cell_contents)
        for held in (function.__defaults__, function.__kwdefaults__, vars(function)):
            self._visit(held)

    def _keep(self, collection: list[Any] | dict[Any, Any]) -> None:
        contents = collection.copy()

        def undo() -> None:
            if isinstance(collection, dict):
                for key in collection.keys() - contents:
                    del collection[key]
                for key in contents:
                    _put_back(collection, key, contents[key])
            elif list(map(id, collection)) != list(map(id, contents)):
                collection[:] = contents

        self._undo.append(undo)


def _put_back(store: dict[Any, Any], key: object, value: object) -> None:
    if key not in store or store[key] is not value:
        store[key] = value


def _reset(cls: type, name: str, value: object) -> None:
    if vars(cls).get(name) is not value:
        setattr(cls, name, value)


def _special_methods(kind: type) -> list[str]:
    """Those that a user's class defines for the syntax to call, such as `__getitem__`."""
    return [
        name
        for cls in kind.__mro__
        if not _is_trusted(cls.__module__)
        for name, member in vars(cls).items()
        if name.startswith("__") and name not in _NOT_ARITHMETIC
        if isinstance(member, types.FunctionType)
    ]


def _is_trusted(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _TRUSTED


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], bool]:
    """The attributes and globals that it names, and whether it imports."""
    names = code.co_names
    imports = any(line.opname == "IMPORT_NAME" for line in dis.get_instructions(code))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more, also = _names_in(inner)
            names, imports = names + more, imports or also
    return names, imports
