"""What a device is given when it is prepared. The engine implements it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from cosim.arrays import Floats

if TYPE_CHECKING:
    from cosim.series.windows import Window
    from cosim.timeline import Timeline


class Setup(Protocol):
    """What a device is given in `prepare`. Users may rely on `values` and `feed`; the rest serves the built-in types.

    Examples
    --------
    >>> import cosim, cosim.testing
    >>> class Tapered(cosim.Controller):
    ...     cap_kw: cosim.Varying = 10.0
    ...     half_kw = cosim.signal()
    ...
    ...     def prepare(self, setup):
    ...         setup.feed("half_kw", setup.values("cap_kw") / 2)
    ...
    ...     def control(self, clock):
    ...         pass
    >>> cosim.testing.drive(Tapered(cap_kw="cap"), {"cap": [10, 30]})["half_kw"].tolist()
    [5.0, 15.0]
    """

    @property
    def name(self) -> str:
        """The name of the device that is being prepared."""

    @property
    def timeline(self) -> "Timeline":
        """The steps of the run."""

    @property
    def components(self) -> Mapping[str, Any]:
        """All components of the scenario, with the parts of each composite."""

    @property
    def controllers(self) -> Mapping[str, Any]:
        """All controllers of the scenario. One with `per_target` is there once for each target."""

    def values(self, parameter: str) -> Floats:
        """Get a parameter's value at each step.

        Parameters
        ----------
        parameter : str
            The name of one of the device's parameters. It may hold a number or a series.

        Returns
        -------
        numpy.ndarray
            One value for each step, in the unit that ends the parameter's name.
        """

    def feed(self, field: str, values: Any) -> None:
        """Make a field follow an array: at the start of each step it is set to that step's value.

        Parameters
        ----------
        field : str
            The name of one of the device's signals, states or numeric parameters.
        values : array_like
            One value for each step.

        Raises
        ------
        InputError
            If there is no such field, or the number of values is wrong.
        """

    def share_of(self, window: "Window") -> Floats:
        """The share of each step, from 0 to 1, that lies within a window of time."""

    def is_set_by_event(self, *parameters: str) -> bool:
        """Whether an event changes one of these parameters of the device during the run."""
