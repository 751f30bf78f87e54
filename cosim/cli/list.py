"""`cosim list`."""

from cosim.cli.options import AsJson
from cosim.reporting.page import PageTable
from cosim.reporting.terminal import print_json, print_table, print_text

_TITLES = {
    "scenarios": "Scenarios: run one with `cosim run NAME`, or copy it with `cosim init NAME`",
    "components": "Component types",
    "controllers": "Controller types",
    "series": "Built-in series",
    "technologies": "Technology presets",
}


def command(as_json: AsJson = False) -> None:
    """Show the bundled scenarios, device types, series and presets.

    Example:
      cosim list
    """
    from cosim.scenario.bundled import catalogue

    if as_json:
        print_json(catalogue())
        return
    for section, entries in catalogue().items():
        print_table(PageTable(_TITLES[section], (), list(entries.items())))
        print_text()
