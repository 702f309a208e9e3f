"""The public surface as plain data: names with their arguments, flags, and JSON keys."""

import importlib
import inspect

import typer.main

from attnfit.cli.app import build_app


def arguments(thing):
    """The names of a callable's arguments, with a `*` before those that need their keyword."""
    parameters = inspect.signature(thing).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return [("*" if p.kind == p.KEYWORD_ONLY else "") + p.name for p in named]


def find(path):
    """What `module:name.attribute` stands for."""
    module, names = path.split(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def flags():
    commands = typer.main.get_command(build_app()).commands
    return {
        name: sorted(flag for p in command.params for flag in p.opts if flag.startswith("--"))
        for name, command in commands.items()
    }


def keys(document, path=""):
    """Every key of a JSON document, as a path."""
    if isinstance(document, list):
        return set().union(*(keys(item, path) for item in document))
    if not isinstance(document, dict):
        return set()
    inner = (keys(value, f"{path}/{key}") for key, value in document.items())
    return {f"{path}/{key}" for key in document}.union(*inner)
