"""What every result offers in a notebook: its charts, and a short view of its answer."""

from collections.abc import Callable
from typing import Any, ClassVar


class Reportable:
    """A result that has a report. Reports are made by a higher package, which `cosim/__init__.py` hands in."""

    _reports: ClassVar[Callable[[], Any]]

    def figures(self) -> dict[str, Any]:
        """The charts of this result's report by name, as plotly figures. See `cosim.figures`."""
        return dict(Reportable._reports().figures(self))

    def _repr_html_(self) -> str:
        return str(Reportable._reports().overview(self))
