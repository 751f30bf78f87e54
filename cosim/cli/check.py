"""`cosim check`."""

import typer

from cosim.cli.options import (
    BAD_INPUT,
    AsJson,
    Output,
    Settings,
    Source,
    output_path,
    parse_settings,
    refuse_to_replace,
    warn_of_own_copy,
)
from cosim.formatting import counted
from cosim.reporting.terminal import (
    json_text,
    listed_issues,
    print_error,
    print_json,
    print_table,
    print_text,
    print_warning,
)


def command(source: Source, output: Output = None, settings: Settings = None, as_json: AsJson = False) -> None:
    """Check a scenario without running it, and show how its files were read.

    It lists all input issues at once, and warns of likely mistakes. With -o it also saves its findings as JSON.

    Example:
      cosim check my-site.yaml
    """
    from cosim.reporting.checks import check_tables
    from cosim.results.files import write_text
    from cosim.simulation.checking import check
    from cosim.studies.hosting import checked_buses
    from cosim.studies.sizing.checks import check_study

    path = output and output_path(output, "check", ".json")
    warn_of_own_copy(source)
    findings = check(source, parse_settings(settings), "--set", check_study, checked_buses)
    if path:
        refuse_to_replace(path, findings.data)
        write_text(path, json_text(findings.to_dict()) + "\n")
    if as_json:
        print_json(findings.to_dict())
    else:
        for table in check_tables(findings.to_dict()):
            print_table(table)
            print_text()
    for warning in findings.warnings:
        print_warning(str(warning))
    if findings.faults:
        print_error(listed_issues(findings.faults))
        raise typer.Exit(BAD_INPUT)
    count = len(findings.warnings)
    print_text(f"No input issues, and {counted(count, 'warning')}." if count else "No input issues.")
