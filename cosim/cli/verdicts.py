"""Prints how a run's expectations fared."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cosim.cli.printing import print_alarm, print_text, print_warning

if TYPE_CHECKING:
    from cosim.results.expectations import Verdict


def print_verdicts(verdicts: Sequence["Verdict"]) -> None:
    for verdict in verdicts:
        if not verdict.holds:
            print_alarm(f"Expected {verdict.reason}")
        elif verdict.warning:
            print_warning(f"{verdict.rule}: {verdict.warning}")
    if verdicts:
        print_text(f"{sum(verdict.holds for verdict in verdicts)} of {len(verdicts)} expectations hold.")
