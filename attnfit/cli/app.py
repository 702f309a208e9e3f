"""The `attnfit` program."""

import importlib
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import attnfit
from attnfit.cli import commands
from attnfit.compute.process import configure_process
from attnfit.errors import InputError


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"attnfit {attnfit.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Fit models of visual attention to neurons' responses. Try: attnfit fit williford2006"""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(
            importlib.import_module(f"{commands.__name__}.{module.name}").command
        )
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: 0 done, 1 nothing converged, 2 bad input."""
    configure_process()
    try:
        build_app()(arguments, prog_name="attnfit")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
