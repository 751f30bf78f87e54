"""What a report says, apart from how it is shown. All text here is plain; only a chart's figure holds markup."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

Figure = dict[str, Any]  # plotly's `data` and `layout`, with numpy arrays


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
    folded: bool = False
    half: bool = False


Block = Chart | PageTable


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    remark: str = ""
    flagged: bool = False


@dataclass(frozen=True)
class Page:
    kind: str
    attributes: Mapping[str, Any]  # the root of the result file
    answer: str
    details: Sequence[str] = ()
    alarms: Sequence[str] = ()
    notes: Sequence[str] = ()
    tiles: Sequence[Tile] = ()
    sections: Mapping[str, Iterable[Block]] = field(default_factory=dict)
    period: str = ""
    remedies: Sequence[str] = ()  # of the alarms

    def built(self) -> Self:
        """With its blocks made, which reads the file, and without the sections that have none."""
        made = {title: list(blocks) for title, blocks in self.sections.items()}
        return replace(self, sections={title: blocks for title, blocks in made.items() if blocks})

    @property
    def charts(self) -> list[Chart]:
        return [block for blocks in self.sections.values() for block in blocks if isinstance(block, Chart)]
