"""What a result says, apart from how it is shown. All text here is plain; only a chart's figure holds markup."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

Figure = dict[str, Any]  # plotly's `data` and `layout`, with numpy arrays
Summary = Mapping[str, float]
Entry = Mapping[str, Any]  # a study's result or a part of it, as `--json` prints it
_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d+(e[-+]\d+)?(%| [\w.]+)?|-|never|unlimited|")


class Key(str):
    """A summary key or a parameter's path in a table. The terminal shows it as it is typed, and a report in words."""


class Alarm(str):
    """What went wrong, in whole sentences. Its `remedy` says what to do about it."""

    remedy: str

    def __new__(cls, text: str, remedy: str = "") -> Self:
        alarm = super().__new__(cls, text)
        alarm.remedy = remedy
        return alarm


@dataclass(frozen=True)
class Chart:
    key: str  # its name among the figures for notebooks
    title: str
    caption: str
    figure: Figure
    half: bool = False  # it may share its row


@dataclass(frozen=True)
class PageTable:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    flagged: Sequence[int] = ()  # rows that break a limit
    folded: bool = False  # a report shows it after a click

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds only numbers. Those are set to the right."""
        return [all(map(_NUMBER.fullmatch, column)) for column in zip(*self.rows, strict=True)]


Block = Chart | PageTable


@dataclass(frozen=True)
class Tile:
    """One of the few figures that a reader looks at first."""

    label: str
    value: str
    remark: str = ""
    flagged: bool = False


@dataclass(frozen=True)
class Page:
    kind: str
    answer: str  # the verdict, in a sentence or two
    details: Sequence[str] = ()
    alarms: Sequence[Alarm] = ()
    notes: Sequence[str] = ()
    tiles: Sequence[Tile] = ()
    sections: Mapping[str, Sequence[Block]] = field(default_factory=dict)
    scope: str = ""  # what was run, such as the period or the number of candidates

    @property
    def charts(self) -> list[Chart]:
        return [block for blocks in self.sections.values() for block in blocks if isinstance(block, Chart)]
