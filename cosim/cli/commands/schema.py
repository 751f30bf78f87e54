"""`cosim schema`."""

from cosim.cli.options import AsJson, Output, output_path
from cosim.cli.printing import json_text, print_json, print_text


def command(output: Output = None, as_json: AsJson = False) -> None:
    """Print the JSON Schema with which editors complete scenario files.

    It covers the device types that are installed.

    Example:
      cosim schema -o cosim.schema.json
      and, as a scenario's first line:  # yaml-language-server: $schema=cosim.schema.json
    """
    from cosim.scenario.json_schema import json_schema

    if output is None:
        print_json(json_schema())
        return
    path = output_path(output, "cosim.schema", ".json")
    path.write_text(json_text(json_schema()) + "\n", "utf-8")
    if as_json:
        print_json({"file": path})
    else:
        print_text(f"Wrote {path}")
