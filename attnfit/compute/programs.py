"""Compiled programs: made once, however many threads ask, and kept between runs.

A stored program is named by its StableHLO, so it cannot be stale. Code that is all attnfit's own
also finds it by its `recipe_of`, which spares the tracing and the import of Diffrax.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable
from jax.extend.backend import register_backend_cache
from jaxlib.version import __version__ as jaxlib_version

from attnfit.compute import store
from attnfit.compute.checks import failed_check
from attnfit.compute.recipe import LIBRARIES, library_stamp, recipe_of

_tracing = threading.RLock()


class _Call(NamedTuple):
    """What is fixed in a call, or in its result: the tree, and its leaves that are no arrays."""

    structure: Any
    fixed: tuple[Any, ...]
    """None in the place of each array."""

    @classmethod
    def split(cls, tree: Any) -> tuple["_Call", list[Any]]:
        leaves, structure = jax.tree.flatten(tree)
        fixed = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        return cls(structure, fixed), [leaf for leaf in leaves if _is_array(leaf)]

    def join(self, arrays: Any) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x for x in self.fixed])


class Program:
    """Like `eqx.filter_jit`: arrays are traced, and each other argument makes a new program."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self.function, self.nested = function, eqx.filter_jit(function)
        self.ready: dict[Any, tuple[Any, _Call]] = {}
        self.locks: dict[Any, threading.Lock] = {}
        register_backend_cache(self, "attnfit")  # for `jax.clear_caches`

    def cache_clear(self) -> None:
        self.ready.clear()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        call, arrays = _Call.split((arguments, named))
        settings = jax.config.values
        if settings["jax_disable_jit"] or any(isinstance(x, jax.core.Tracer) for x in arrays):
            return self.nested(*arguments, **named)
        device = settings["jax_default_device"]
        device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
        kinds = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in arrays)
        precision = settings["jax_enable_x64"], settings["jax_default_matmul_precision"]
        key = call, tuple(map(type, call.fixed)), kinds, device, precision
        with self.locks.setdefault(key, threading.Lock()):
            if key not in self.ready:
                self.ready[key] = self._prepare(call, arrays, device)
            executable, result = self.ready[key]
        return result.join(executable(*arrays))

    def trace(self, *arguments: Any, **named: Any) -> Any:
        """JAX's `Traced` form, for lowering elsewhere. Arrays may be `ShapeDtypeStruct`s."""
        with equinox_errors("off"):
            return self._trace(*_Call.split((arguments, named)))[0]

    def _trace(self, call: _Call, arrays: list[Any]) -> tuple[Any, _Call]:
        results = []

        def flat(*traced: Any) -> list[Any]:
            arguments, named = call.join(traced)
            result, outputs = _Call.split(self.function(*arguments, **named))
            results.append(result)
            return outputs

        flat.__name__ = f"attnfit_{self.function.__name__}"
        # With unused arguments kept, the text says which argument is which.
        return jax.jit(flat, keep_unused=True).trace(*arrays), results[0]

    def _prepare(self, call: _Call, arrays: list[Any], device: Any) -> tuple[Any, _Call]:
        machine = _machine(device)
        settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
        kinds = str(list(map(jax.typeof, arrays)))
        recipe = recipe_of((self.function, _compiler_options, call, kinds))
        shortcut = recipe and _name(recipe, settings, machine)
        if shortcut and (saved := store.read(shortcut)):
            name, result = pickle.loads(saved)
            if executable := _load(name, device):
                return executable, result
        # Our own solves check their results, so they can do without Equinox's host callbacks.
        with _tracing, equinox_errors("off") if recipe else contextlib.nullcontext():
            traced, result = self._trace(call, arrays)
            lowered = traced.lower()
        text = lowered.as_text()
        options, storable = _compiler_options(device, text), "callback" not in text
        name = _name(text, options, machine)
        if not (executable := storable and _load(name, device)):
            # Stay out of JAX's own cache: what comes from there is saved without its kernels.
            with persistent_cache_min_compile_time_secs(float("inf")):
                executable = lowered.compile(options)
            if not storable:
                return functools.partial(_with_callbacks, executable), result
            _save(name, lambda: serialize_executable.serialize(executable))
        # It is lowering that loads the libraries of custom calls, such as LAPACK.
        if shortcut and "custom_call" not in text:
            _save(shortcut, lambda: (name, result))
        return executable, result


def program(function: Callable[..., Any]) -> Any:
    """Compile `function`, which must depend on its arguments alone, and keep it between runs."""
    return Program(function)


@contextlib.contextmanager
def equinox_errors(mode: str) -> Iterator[None]:
    """What is traced inside has this `EQX_ON_ERROR`, which Equinox itself reads only at import."""
    errors: Any = eqx._errors  # pyright: ignore[reportAttributeAccessIssue]
    with _tracing:
        before, errors.EQX_ON_ERROR = errors.EQX_ON_ERROR, mode
        try:
            yield
        finally:
            errors.EQX_ON_ERROR = before


def _with_callbacks(executable: Any, *arrays: Any) -> Any:
    """Run a program in which a user's model may raise, and say why without the stack."""
    logger = logging.getLogger("jax._src.callback")
    logger.addFilter(quiet := lambda record: "callback failed" not in record.getMessage())
    try:
        return jax.block_until_ready(executable(*arrays))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "EquinoxRuntimeError" in str(error):
            raise failed_check(error) from error
        raise
    finally:
        logger.removeFilter(quiet)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)


def _name(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def _save(name: str, content: Callable[[], Any]) -> None:
    with contextlib.suppress(Exception):  # whatever cannot be stored is compiled again
        store.write(name, pickle.dumps(content()))


def _load(name: str, device: Any) -> Any:
    if (saved := store.read(name)) is None:
        return None
    try:
        return serialize_executable.deserialize_and_load(
            *pickle.loads(saved), backend=device.client, execution_devices=[device]
        )
    except Exception:  # whatever this runtime refuses is compiled again
        return None


def _compiler_options(device: Any, text: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if device.platform == "cpu" and platform.machine().lower() in ("x86_64", "amd64"):
        options["xla_cpu_prefer_vector_width"] = 512
    # The older code generator compiles in two thirds of the time. Its code is no slower, except
    # for the bit mixing of random numbers. Other versions may not know the option.
    if device.platform == "cpu" and jax.__version__ == "0.10.2" and "stablehlo.xor" not in text:
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _machine(device: Any) -> tuple[Any, ...]:
    """All that machine code depends on besides its source. A cluster's nodes may share a home."""
    features = np._core._multiarray_umath.__cpu_features__  # pyright: ignore[reportAttributeAccessIssue]
    return (
        list(map(library_stamp, LIBRARIES)),
        (jax.__version__, jaxlib_version, platform.machine(), platform.system(), features),
        (device.id, device.device_kind, device.client.platform_version),
        os.environ.get("XLA_FLAGS"),
    )
