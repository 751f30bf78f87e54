"""The `cosim` command. Each module of `commands` defines `command`, and gives it its name."""

import importlib
import inspect
import pkgutil
from typing import Annotated

import typer

from cosim.cli import commands
from cosim.cli.frame import framed

# The order of a study; other commands follow.
_ORDER = ("list", "init", "check", "run", "test", "compare", "schedule", "size", "validate", "report", "export")
_HELP = """Simulate distribution grids with storage, and size the storage.

\b
To start:
  cosim init my-site
  cosim run my-site.yaml
"""
_EPILOG = """Exit status: 0 done, 1 an expectation failed or no candidate is feasible, 2 bad input,
3 the solver or a controller failed."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback(help=_HELP, epilog=_EPILOG)(_options)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in sorted(names, key=lambda name: (*_ORDER, name).index(name)):
        command = importlib.import_module(f"{commands.__name__}.{name}").command
        text = _with_examples_kept(inspect.getdoc(command) or "")
        app.command(name, help=text, short_help=text.partition("\n")[0])(framed(command))
    return app


def _with_examples_kept(text: str) -> str:
    """A paragraph that starts with the mark \\b is not wrapped again."""
    paragraphs = text.split("\n\n")
    return "\n\n".join(f"\b\n{part}" if part.startswith("Example") else part for part in paragraphs)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"cosim {version('grid-cosim')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """The options that come before a command."""
