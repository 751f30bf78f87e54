"""`cosim init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from cosim.reporting.terminal import print_text


def command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A bundled scenario, as `cosim list` names it.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="PATH", help="A .yaml file or a folder. Default: NAME.yaml."),
    ] = None,
) -> None:
    """Copy a bundled scenario to edit.

    The files that it names are copied beside it. No file is ever replaced.

    Example:
      cosim init my-site
      cosim init my-site -o dairy/site.yaml
    """
    from cosim.scenario.bundled import SUFFIXES, copy_bundled

    place = output or Path()
    files = copy_bundled(name, place if place.suffix in SUFFIXES else place / f"{name}.yaml")
    scenario = shlex.quote(str(files[0]))
    print_text(f"Wrote {', '.join(map(str, files))}. Edit the scenario, then:")
    print_text(f"  cosim check {scenario}\n  cosim run {scenario}")
