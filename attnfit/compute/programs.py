"""Compiling a program once, however many threads ask for it at the same moment."""

import threading
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any, cast

import equinox as eqx
import jax

# XLA's older CPU code generator compiles these loops in two thirds of the time, and they run no
# slower. Other versions may not know the option.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if version("jaxlib") == "0.10.2" else {}
program: Any = partial(cast(Any, eqx.filter_jit), compiler_options=_OPTIONS)
"""`eqx.filter_jit` for a whole program, which no other compiled code calls."""

_lock = threading.Lock()
_ready: set[int] = set()


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a jitted `function`. Its first call with such arguments makes other threads wait."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    key = hash((id(function), structure, kinds, jax.config.jax_default_device))  # pyright: ignore[reportAttributeAccessIssue]
    if key not in _ready:
        with _lock:
            if key not in _ready:
                # Dispatch returns once compiled, so the lock is not held while the program runs.
                result = function(*arguments)
                _ready.add(key)
                return result
    return function(*arguments)
