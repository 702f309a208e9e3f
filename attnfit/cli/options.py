"""Options that several commands share, and reading their text."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from attnfit.errors import InputError

Command = Callable[..., None]

Data = Annotated[str, typer.Argument(metavar="DATA", help="A bundled dataset's name, or a file.")]
ModelName = Annotated[
    str,
    typer.Option(
        "--model", metavar="NAME", help="A name from `attnfit list`, or my_model.py:MyModel."
    ),
]
Free = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="Parameters to fit. By default they follow from the data."),
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Fix a parameter or setting; for a free one, its first start. Repeatable.",
    ),
]
Bounds = Annotated[
    list[str] | None, typer.Option(metavar="NAME=LO:HI", help="A parameter's bounds. Repeatable.")
]
Starts = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Starts for each neuron; usually 32.")
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Seed of every random choice.")]
Noise = Annotated[
    str | None,
    typer.Option(help="gaussian, poisson or negative-binomial. By default it follows the table."),
]
Neuron = Annotated[str | None, typer.Option(metavar="NAME", help="One neuron of several.")]
Fix = Annotated[
    str | None, typer.Option(metavar="A,B", help="Parameters to take out of the free ones.")
]
Datasets = Annotated[
    list[str], typer.Argument(metavar="DATA...", help="Bundled datasets' names, or files.")
]
_COMPUTING = "Computing"
Device = Annotated[str, typer.Option(help="auto, cpu or gpu.", rich_help_panel=_COMPUTING)]
Precision = Annotated[
    str | None,
    typer.Option(
        help="float64, or float32, which most GPUs run much faster.", rich_help_panel=_COMPUTING
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.", rich_help_panel=_COMPUTING),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Where the result's own folder is made.")]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON, and nothing else.")]


def names(text: str | None) -> list[str] | None:
    """`a,b` as a list."""
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def assignments(option: str, items: Iterable[str] | None) -> dict[str, str]:
    """Repeated `NAME=VALUE` options as a mapping."""
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} {item}: write it as {option} NAME=VALUE.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{option} gives {name} two values. Keep one.")
    return found


def ranges(option: str, items: Iterable[str] | None) -> dict[str, tuple[float, float]]:
    """Repeated `NAME=LO:HI` options as a mapping."""
    found: dict[str, tuple[float, float]] = {}
    for name, text in assignments(option, items).items():
        try:
            low, high = map(float, text.split(":"))
        except ValueError:
            raise InputError(
                f"{option} {name}={text}: write two numbers, as {option} {name}=LO:HI."
            ) from None
        found[name] = (low, high)
    return found


def group(name: str, build: Callable[..., Any]) -> Callable[[Command], Command]:
    """A decorator that adds `build`'s parameters to a command, which gets its result as `name`."""
    added = inspect.signature(build).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_group(**arguments: Any) -> None:
            built = build(**{option: arguments.pop(option) for option in added})
            command(**arguments, **{name: built})

        every = *inspect.signature(command).parameters.values(), *added.values()
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in every if p.name != name]
        with_group.__dict__["__signature__"] = inspect.Signature(parameters)
        with_group.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_group

    return decorate


@dataclass(frozen=True)
class Run:
    """Where a long command computes, and where its result goes."""

    seed: Seed = 0
    out: Out = Path("fits")
    json: Json = False
    device: Device = "auto"
    precision: Precision = None
    scheduler: Scheduler = None


runs_a_job = group("run", Run)
