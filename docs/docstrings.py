"""A MkDocs hook: puts the docstring of each public name where a page has the comment `<!-- docstrings -->`."""

import cosim

NAMES = [*sorted(cosim.__all__, key=str.lower), "testing.drive", "environment.ScenarioEnv", "mosaik.Simulator"]
# The members that are public. Those of other classes are described in the class's own docstring.
MEMBERS = {
    "Component": ["prepare", "offer", "dispatch", "commit", "tally"],
    "Controller": ["prepare", "control"],
    "Results": ["index", "signals", "scenario", "values", "to_dataframe", "bill", "elements", "save"],
    "Scenario": ["override"],
    "Simulation": ["run", "step", "reset", "steps", "steps_done", "results"],
    "environment.ScenarioEnv": ["reset", "step"],
    "mosaik.Simulator": ["init", "results"],
}


def on_page_markdown(markdown: str, **_: object) -> str:
    entries = (f"::: cosim.{name}\n    options:\n      members: {MEMBERS.get(name, [])}\n" for name in NAMES)
    return markdown.replace("<!-- docstrings -->", "\n".join(entries))
