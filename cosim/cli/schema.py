"""`cosim schema`."""

from cosim.cli.options import Output, output_path
from cosim.reporting.terminal import json_text, print_json, print_text


def command(output: Output = None) -> None:
    """Print the JSON Schema with which editors complete scenario files.

    It covers the device types that are installed.

    Example:
      cosim schema -o cosim.schema.json
      and, as a scenario's first line:  # yaml-language-server: $schema=cosim.schema.json
    """
    from cosim.results.files import write_text
    from cosim.scenario.reference import json_schema

    if output is None:
        print_json(json_schema())
    else:
        path = output_path(output, "cosim.schema", ".json")
        write_text(path, json_text(json_schema()) + "\n")
        print_text(f"Wrote {path}")
