"""The arguments and options that commands share, and how they are acted on."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cosim import process
from cosim.errors import InputError, InputIssue, suggest
from cosim.reporting.terminal import current, print_text, print_warning

if TYPE_CHECKING:
    from cosim.scenario.schema import Scenario

BAD_INPUT, RUN_FAILED = 2, 3  # exit statuses

Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a name from `cosim list`.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Where the results go.", readable=False)
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="PATH=VALUE", help="Change a value, as in components.bess.energy_kwh=2000. Repeatable."
    ),
]
Variant = Annotated[str | None, typer.Option(metavar="NAME", help="Study this entry of the scenario's variants.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
ResultFile = Annotated[Path, typer.Argument(metavar="FILE.h5", help="The result of any command.", readable=False)]
Report = Annotated[bool, typer.Option("--report", help="Also write the result as a page, NAME.html.")]


def parse_settings(settings: Iterable[str] | None) -> dict[str, Any]:
    """The changes of `--set` in their order. A path that comes twice is changed at its later place."""
    from cosim.scenario.loading import parse_override

    changes: dict[str, Any] = {}
    for path, value in map(parse_override, settings or ()):
        changes.pop(path, None)
        changes[path] = value
    return changes


def load_scenario(source: str, settings: Iterable[str] | None, variant: str | None = None) -> tuple["Scenario", str]:
    """The scenario or one of its variants, and the name for its results. `--set` comes after the variant.

    Input issues that the command meets later get their file and line from here.
    """
    from cosim.scenario.loading import load_with_origins

    process.end_start_up()  # before any code of the user's runs
    warn_of_own_copy(source)
    changes = parse_settings(settings)
    scenario, origins = load_with_origins(source, changes if variant is None else None, "--set")
    current().locate = origins.locate
    if variant is None:
        return scenario, scenario.name
    variants = scenario.variants
    if variant not in variants:
        from cosim.engine.inputs import Inputs
        from cosim.scenario.contingencies import variants_of

        variants = variants_of(scenario, lambda case: Inputs(case).network)
    if variant not in variants:
        raise InputError(InputIssue(f"There is no variant '{variant}'", suggest(variant, variants)))
    origins.add_overrides("--set", changes)
    varied = scenario.override(variants[variant]).override(changes)
    return varied, f"{varied.name}-{variant}"


def warn_of_own_copy(source: str) -> None:
    """After `cosim init NAME`, the bare name still means the bundled scenario."""
    from cosim.scenario.bundled import bundled

    if source in bundled() and os.path.isfile(f"{source}.yaml") and not os.path.isfile(source):
        print_warning(f"'{source}' is the bundled scenario. For the file in this folder, write {source}.yaml.")


def output_path(output: Path | None, name: str, suffix: str = ".h5", with_report: bool = False) -> Path:
    """`-o`, or else NAME.h5, checked by the same rule as an output in Python."""
    from cosim.results import files

    path = files.output_path(output or name + suffix, name, suffix)
    if with_report and path.suffix.lower() == ".html":
        raise InputError(InputIssue("The report would replace the results", "End its name in .h5", str(path)))
    if suffix == ".h5" and path.suffix.lower() not in files.RESULT_SUFFIXES:
        print_warning(f"{path} will be an HDF5 file, although its name does not end in .h5.")
    return path


def refuse_to_replace(path: Path | None, scenario: Any) -> None:
    """Refuse an output that the scenario reads, such as a meter's CSV file. `scenario` may be its raw data."""
    from cosim.scenario.editing import files_in

    if path and path.exists() and any(os.path.exists(file) and path.samefile(file) for file in files_in(scenario)):
        raise InputError(InputIssue("The scenario reads this file", "Choose another name for the output", str(path)))


def write_report(result_file: Path, output: Path | None = None) -> None:
    """By default the page lies beside the file, under the same name."""
    from cosim.reporting.reports import report

    if not result_file.exists():  # or a mistyped folder would be blamed on the page's name
        raise InputError(InputIssue("There is no such file", "Check the path", str(result_file)))
    page = report(result_file, output_path(output or result_file.parent, result_file.stem, ".html"))
    print_text(f"Report: {page}")
