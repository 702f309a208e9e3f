"""Loading a model's class from a user's own Python file."""

import functools
import sys
import traceback
import types
from collections.abc import Collection
from pathlib import Path
from typing import Any

from attnfit.errors import InputError, unknown
from attnfit.models.kit.base import Model


def names_a_file(text: str) -> bool:
    return text.lower().endswith(".py") or ".py:" in text.lower()


def load_class(text: str) -> type[Model]:
    """The class in `file.py:Class`, or the only model in `file.py`. This runs the file.

    The class gets `origin`, `/absolute/file.py:Class`.
    """
    file, _, wanted = (text, "", "") if text.lower().endswith(".py") else text.rpartition(":")
    path = Path(file).expanduser().resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the model file '{path}': {error.strerror}. "
            "Give its path and its class, as in --model my_model.py:MyModel."
        ) from None
    return _load(path, source, wanted.strip())


def describe_failure(error: BaseException, files: Collection[str]) -> str:
    """`file.py, line 12: NameError: ...`, for the last line that ran in one of `files`."""
    message = str(error).strip().split("\n")[0]
    frames = traceback.extract_tb(error.__traceback__)
    lines = [(frame.filename, frame.lineno) for frame in frames if frame.filename in files]
    if isinstance(error, SyntaxError) and error.filename:
        lines, message = [(error.filename, error.lineno)], error.msg
    place = "{}, line {}: ".format(*lines[-1]) if lines else ""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{place}{kind}{message.rstrip('.')}."


# An unchanged file gives the same class again, so its compiled programs are reused.
@functools.cache
def _load(path: Path, source: bytes, wanted: str) -> type[Model]:
    module = _run(path, source)
    models = {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Model) and value is not Model
    }
    own = [name for name, model in models.items() if model.__module__ == module.__name__]
    if not wanted and len(own) == 1:
        return _load(path, source, own[0])
    if wanted not in models:
        if wanted in vars(module):
            raise InputError(
                f"{path}: '{wanted}' is not a model. Declare it as `class {wanted}(Model):`, "
                "after `from attnfit import Model`."
            )
        if not own:
            raise InputError(f"{path} defines no model. Write one as `class MyModel(Model):`.")
        if not wanted:
            raise InputError(
                f"{path} defines {', '.join(own)}. Name one, as in {path.name}:{own[0]}."
            )
        raise unknown(f"class in {path}", wanted, own)
    model = models[wanted]
    if wanted not in own:
        # An imported class belongs to others too, so the origin goes on a subclass.
        inherited = {"__module__": module.__name__, "__doc__": model.__doc__, "name": model.label()}
        model = types.new_class(wanted, (model,), exec_body=lambda body: body.update(inherited))

    def reduce(self: Model, protocol: int) -> Any:
        if type(self) is not model:
            return object.__reduce_ex__(self, protocol)
        return _rebuild, (path, source, wanted, vars(self))

    # A worker may not have the file, and an Equinox class does not survive pickling by value, so
    # a pickled model carries its source.
    attributes = {"origin": f"{path}:{wanted}", "__reduce_ex__": reduce}
    for name, value in attributes.items():
        setattr(model, name, value)
    return model


def _rebuild(path: Path, source: bytes, wanted: str, fields: dict[str, Any]) -> Model:
    model = object.__new__(_load(path, source, wanted))
    vars(model).update(fields)
    return model


@functools.cache
def _run(path: Path, source: bytes) -> types.ModuleType:
    name = f"attnfit_user_{path.stem}"
    module = types.ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module  # dataclasses look it up while a class is made
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"The model file failed to run. {describe_failure(error, {str(path)})} "
            "Correct it and try again."
        ) from error
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[name]
    return module
