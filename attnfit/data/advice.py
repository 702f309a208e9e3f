"""For a file that cannot be read yet: what is in it, and the command that may read it."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from attnfit.data.formats.detect import list_contents
from attnfit.data.options import ReadOptions, as_flags, merged, plain_options
from attnfit.data.raw import UnsaidError
from attnfit.data.read import find_files, read_table
from attnfit.errors import InputError

_MOST_TRIES = 8
_MOST_BYTES_TO_RETRY = 50 * 2**20
_MOST_LINES = 40


def contents(files: Sequence[str], options: Mapping[str, Any], error: InputError) -> list[str]:
    """The variables, sheets or columns of the file that `error` is about, if it can be opened."""
    paths = [Path(os.path.expanduser(file)) for file in find_files(files)]
    if not os.path.isfile(path := next((p for p in paths if str(p) in str(error)), paths[0])):
        return []
    if not (lines := list_contents(path, ReadOptions(encoding=options.get("encoding")))):
        return []
    more = [f"and {len(lines) - _MOST_LINES:,} more"] if lines[_MOST_LINES:] else []
    return [f"{path.name} holds:", *(f"  {line}" for line in [*lines[:_MOST_LINES], *more])]


def best_guess(files: Sequence[str], options: Mapping[str, Any], error: UnsaidError) -> list[str]:
    """A command with the options that `error` offers, and those that it then turns out to need."""
    recipe = options.get("recipe")
    options = plain_options({name: value for name, value in options.items() if name != "recipe"})
    assumed, still = [], ""
    size = sum(os.path.getsize(file) for file in find_files(files) if os.path.isfile(file))
    for tries in range(_MOST_TRIES):
        if (more := merged(options, plain_options(error.guess))) == options:
            if not tries:
                return []
            still = str(error)
            break
        options = more
        assumed += [error.assumes] if error.assumes else []
        if size > _MOST_BYTES_TO_RETRY:
            break
        try:
            table = read_table(files, recipe=recipe, **options)
            table.check()
            if table.has_responses:
                break
            error = table.no_responses()
        except UnsaidError as next_error:
            error = next_error
        except InputError as other:
            still = str(other)
            break
    options.pop("group", None)
    command = shlex.join(
        [
            "attnfit",
            "data",
            *files,
            *as_flags({"recipe": recipe} if recipe else {}),
            *as_flags(options),
        ]
    )
    return [
        "The best guess, to check and copy; the other commands take the same options:",
        f"  {''.join(c if c.isprintable() else '?' for c in command)}",
        *assumed,
        *([f"That is not yet enough: {still}"] if still else []),
    ]
