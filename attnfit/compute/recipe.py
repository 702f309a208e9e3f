"""A digest of all that a traced program depends on, found without tracing it.

It follows the live functions, classes and constants that the program can reach, and not their
files. So it changes with an edit, a reload or a patched constant, and with nothing out of reach.
"""

import dis
import enum
import functools
import hashlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

LIBRARIES = ("jax", "jaxlib", "equinox", "diffrax", "lineax", "optimistix", "optax", "numpy")
_HELPERS = ("blackjax", "jaxtyping", "pandas", "psutil", "scipy")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.dtype)
_BOOKKEEPING = frozenset({"_abc_impl", "_is_protocol", "_member_map_", "_value2member_map_"})
_IMPORT_NAME = dis.opmap["IMPORT_NAME"]
_first_seen: dict[tuple[str, str], Any] = {}


class _UnknowableError(Exception):
    """Only tracing can tell what this does: a user's code may read a file or the clock."""


def recipe_of(value: Any) -> str | None:
    """The digest of `value` and all that it refers to; None if that includes a user's code."""
    walk = _Walk()
    try:
        walk.add(value)
    except (_UnknowableError, ImportError, OSError, RecursionError):
        return None
    return walk.digest.hexdigest()


@functools.cache
def library_stamp(package: str) -> str | None:
    """Changes when this library is installed anew; None for any other code."""
    if package not in {*LIBRARIES, *_HELPERS, *sys.stdlib_module_names}:
        return None
    origin = Path(getattr(importlib.util.find_spec(package), "origin", None) or "")
    if package in sys.stdlib_module_names:  # unless a user's file has taken its name
        standard = origin.name in ("built-in", "frozen") or origin.is_relative_to(sys.base_prefix)
        return sys.version if standard else None
    # A checkout that was installed to be edited has no such record beside it.
    records = [name for name in _listing(origin.parent.parent) if name.startswith(f"{package}-")]
    return f"{records} {origin.stat().st_mtime_ns}" if records else None


@functools.cache
def _listing(folder: Path) -> list[str]:
    return sorted(os.listdir(folder))


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == "attnfit"


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.visited: dict[int, tuple[int, Any]] = {}

    def note(self, *words: Any) -> None:
        self.digest.update(repr(words).encode())

    def add(self, *values: Any) -> None:
        self.note(len(values))
        for value in values:
            if issubclass(type(value), ModuleType):
                # Asking a lazy module for anything would load it.
                self._library(object.__getattribute__(value, "__dict__")["__name__"])
            elif isinstance(value, enum.Enum):
                self.add(type(value), value.name, value.value)
            elif isinstance(value, _PLAIN):
                self.note(value)
            elif isinstance(value, np.ndarray | np.generic | jax.Array):
                self._array(value)
            elif isinstance(value, tuple | list):
                self.add(type(value), *value)
            elif isinstance(value, set | frozenset):
                self.add(*sorted(value, key=repr))
            elif isinstance(value, Mapping):
                self.add(*value.keys(), *value.values())
            elif id(value) in self.visited:
                self.note("again", self.visited[id(value)][0])
            else:
                self.visited[id(value)] = len(self.visited), value
                self._object(value)

    def _array(self, value: Any) -> None:
        if not isinstance(value.dtype, np.dtype) or value.dtype.hasobject:
            raise _UnknowableError
        self.note(value.dtype, value.shape)
        self.digest.update(np.asarray(value).tobytes())

    def _object(self, value: Any) -> None:
        kind = type(value)
        if isinstance(value, type):
            self._class(value)
        elif isinstance(value, FunctionType):
            self._function(value)
        elif isinstance(value, jax.tree_util.PyTreeDef):
            self.add(value.node_data(), value.num_leaves, *value.children())
        elif isinstance(value, functools.partial):
            self.add(value.func, value.args, value.keywords)
        elif isinstance(value, MethodType):
            self.add(value.__func__, value.__self__)
        elif isinstance(value, BuiltinFunctionType):
            self.add(value.__qualname__, value.__self__)
        elif isinstance(value, property):
            self.add(value.fget)
        elif isinstance(value, functools.cached_property):
            self.add(value.func)
        elif isinstance(value, ContextVar):
            self.add(value.name, value.get(None))
        elif isinstance(value, jax.custom_jvp | jax.custom_vjp):
            self.add(kind, vars(value))
        elif hasattr(value, "__wrapped__") and not hasattr(kind, "__dataclass_fields__"):
            self.add(kind.__qualname__, value.__wrapped__)
        elif kind.__module__ in ("typing", "_thread", "logging"):  # these change no number
            self.note(kind)
        elif hasattr(value, "__dict__"):
            self.add(kind, vars(value))
        elif kind is object or " at 0x" not in repr(value):
            self.add(kind, "" if kind is object else repr(value))
        else:
            raise _UnknowableError(value)

    def _library(self, module: str | None, name: str = "") -> None:
        if (stamp := library_stamp((module or "").partition(".")[0])) is None:
            raise _UnknowableError(module, name)
        self.note(module, name, stamp)

    def _class(self, kind: type) -> None:
        if not _is_ours(kind.__module__):
            return self._library(kind.__module__, kind.__qualname__)
        self.add(kind.__module__, kind.__qualname__, kind.__bases__)
        fields = vars(kind).get("__dataclass_fields__", {}).values()
        self.add([(f.name, f.default, f.default_factory, f.metadata) for f in fields])
        for name, member in list(vars(kind).items()):
            special = name.startswith("__") and not callable(member)
            if not (special or name in _BOOKKEEPING):
                self._named(f"{kind.__module__}.{kind.__qualname__}", name, member)

    def _function(self, function: FunctionType) -> None:
        code, module = function.__code__, function.__globals__.get("__name__", "")
        if _is_ours(module):
            names = self._code(code)
            for name in sorted(names & function.__globals__.keys()):
                self._global(module, name, function.__globals__[name], names)
        elif code.co_filename == "<string>" and module.startswith("namedtuple_"):
            self.note(code.co_varnames)
        else:
            self._library(module, code.co_qualname)
            if "<locals>" not in code.co_qualname:
                return
        self.add(function.__defaults__, function.__kwdefaults__)
        for cell in function.__closure__ or ():
            try:
                held = cell.cell_contents
            except ValueError:
                held = "an empty cell"
            self.add(held)

    def _code(self, code: CodeType) -> set[str]:
        """Add the instructions, but not their line numbers. Returns the names that they use."""
        self.note(code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames)
        self.note(code.co_argcount, code.co_kwonlyargcount, code.co_flags, code.co_freevars)
        names = set(code.co_names)
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                names |= self._code(constant)
            else:
                self.add(constant)
        if _IMPORT_NAME in code.co_code[::2]:
            for step in dis.get_instructions(code):
                if step.opcode == _IMPORT_NAME and _is_ours(step.argval):
                    self._members(importlib.import_module(step.argval), names)
                elif step.opcode == _IMPORT_NAME:
                    self._library(step.argval)
        return names

    def _global(self, module: str, name: str, value: Any, names: set[str]) -> None:
        if type(value) is ModuleType and _is_ours(value.__name__):
            self._members(value, names)
        else:
            self._named(module, name, value)

    def _members(self, module: ModuleType, names: set[str]) -> None:
        """Those members of one of our modules that some code may ask it for."""
        for name in sorted(names):
            inner = f"{module.__name__}.{name}"
            if hasattr(module, "__path__") and importlib.util.find_spec(inner):
                self._members(importlib.import_module(inner), names)
            elif hasattr(module, name):
                self._named(module.__name__, name, getattr(module, name))

    def _named(self, owner: str, name: str, value: Any) -> None:
        # After a change within this process, JAX may still hold traces of the old value.
        if _first_seen.setdefault((owner, name), value) is not value:
            raise _UnknowableError(owner, name)
        self.add(name, value)
