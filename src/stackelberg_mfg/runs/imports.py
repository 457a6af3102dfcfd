"""Imports are a third of a short run. This makes the command line's own cheaper."""

import builtins
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module
from types import FunctionType, SimpleNamespace
from typing import Any


class _AsksDynamo(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        dynamo = sys.modules.get("torch._dynamo")
        return dynamo is not None and isinstance(instance, dynamo.OptimizedModule)


class _CompiledModule(metaclass=_AsksDynamo):
    """Nothing can have been compiled before the compiler is imported."""


class _Deferred(SimpleNamespace):
    """Any name that it was not given comes from the real module."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.module), name)


def _never_compiled(function: Any, *options: Any, **keywords: Any) -> Any:
    """`torch.compiler.disable`, which need not act before the compiler is imported."""
    disabled = cache(lambda: import_module("torch._dynamo").disable(function, *options, **keywords))
    if not isinstance(function, FunctionType):
        return disabled()

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return (disabled() if "torch._dynamo" in sys.modules else function)(*arguments, **named)

    return call


_DYNAMO = _Deferred(module="torch._dynamo", OptimizedModule=_CompiledModule, disable=_never_compiled)
_SCIPY = _Deferred(module="scipy", signal=_Deferred(module="scipy.signal", hamming=None))
# (importer, module, names) and what that one statement gets. Lightning loads torch's compiler for an
# `isinstance` and a decorator, and torchmetrics half of SciPy to see if `hamming` exists.
_NEEDLESS = {
    ("lightning_fabric.wrappers", "torch._dynamo", ("OptimizedModule",)): _DYNAMO,
    ("pytorch_lightning.utilities.compile", "torch._dynamo", ("OptimizedModule",)): _DYNAMO,
    ("torch.compiler", "torch._dynamo", ()): _Deferred(module="torch", _dynamo=_DYNAMO),
    ("torchmetrics", "scipy.signal", ()): _SCIPY,
    ("torchmetrics.audio", "scipy.signal", ()): _SCIPY,
    ("torchmetrics.functional.audio", "scipy.signal", ()): _SCIPY,
}


@contextmanager
def quick_imports() -> Iterator[None]:
    """For libraries, whose objects live for ever: collecting among them would cost seconds.

    `sys.modules` is left alone, so whoever imports a deferred module later gets the real one.
    """
    collecting, plain, known = gc.isenabled(), builtins.__import__, len(sys.modules)

    def sparing(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        statement = ((globals or {}).get("__name__"), name, tuple(fromlist or ()))
        if statement in _NEEDLESS and name not in sys.modules:
            return _NEEDLESS[statement]
        return plain(name, globals, locals, fromlist, level)

    gc.disable()
    builtins.__import__ = sparing
    try:
        yield
    finally:
        builtins.__import__ = plain
        if len(sys.modules) > known:
            gc.freeze()
        if collecting:
            gc.enable()
