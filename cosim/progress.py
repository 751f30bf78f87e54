"""Progress and the time left, on standard error when that is a terminal."""

import sys
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress


class Progress:
    """One bar, which each stage of a study starts again."""

    def __init__(self, enabled: bool) -> None:
        self._bar = _bar() if enabled and sys.stderr.isatty() else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def begin(self, label: str, total: int | None) -> None:
        if self._bar:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(label, total=total)

    def advance(self, count: int = 1) -> None:
        if self._bar:
            for task in self._bar.task_ids:
                self._bar.advance(task, count)

    def reach(self, done: int) -> None:
        if self._bar:
            for task in self._bar.task_ids:
                self._bar.update(task, completed=done)


def _bar() -> "rich.progress.Progress":
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console.Console(stderr=True),
        speed_estimate_period=600,
        refresh_per_second=4,
        redirect_stdout=False,
        transient=True,
    )
