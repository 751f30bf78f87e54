"""The outcome of `cosim test` as JUnit XML."""

import re
from collections.abc import Iterable
from pathlib import Path
from xml.etree import ElementTree

from cosim.results.atomic import replacing
from cosim.results.expectations_suite import Excerpt, Trial

_NOT_IN_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def write_junit(outcomes: Iterable[Trial], path: Path) -> None:
    """A suite for each scenario, and a case for each expectation."""
    root = ElementTree.Element("testsuites", name="cosim")
    for trial in outcomes:
        suite = _element(root, "testsuite", name=trial.source, time=f"{trial.seconds:.3f}")
        if not trial.verdicts:
            case = _element(suite, "testcase", classname=trial.source, name="it runs")
            if trial.error:
                message = str(trial.error)
                _element(case, "error", message, message=message.partition("\n")[0], type=type(trial.error).__name__)
        for verdict in trial.verdicts:
            case = _element(suite, "testcase", classname=trial.source, name=verdict.rule)
            if not verdict.holds:
                _element(case, "failure", _as_text(trial.excerpts.get(verdict.number)), message=verdict.reason)
            elif verdict.warning:
                _element(case, "system-out", verdict.warning)
        if trial.notes:
            _element(suite, "system-err", "\n".join(trial.notes))
    for part in (root, *root):
        for count, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
            part.set(count, str(len(part.findall(f".//{tag}"))))
    ElementTree.indent(root)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _as_text(excerpt: Excerpt | None) -> str:
    if excerpt is None:
        return ""
    rows = [["", *excerpt.times], *([name, *(f"{x:.6g}" for x in values)] for name, values in excerpt.signals.items())]
    return "\n".join(f"{row[0]:<32}" + "".join(f"{cell:>16}" for cell in row[1:]) for row in rows)


def _element(parent: ElementTree.Element, tag: str, text: str = "", /, **attributes: str) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag, {key: _NOT_IN_XML.sub("?", v) for key, v in attributes.items()})
    element.text = _NOT_IN_XML.sub("?", text) or None
    return element
