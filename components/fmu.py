"""A component whose model is an FMU."""

from collections.abc import Iterator

from cosim.device import Component, Setup
from cosim.device.fields import Declared, Kind, state
from cosim.device.review import Review, input_check, is_built_in
from cosim.device.roles import Totals
from cosim.errors import InputError, InputIssue
from cosim.fmi.device import FmuDevice
from cosim.formatting import listed, quantity
from cosim.jit import Clock
from cosim.notes import Note

_POWERS = ("p_kw", "q_kvar")
_CONNECTION = ("online", "on_grid")
_NO_VALUE = float("nan")


class FmuComponent(FmuDevice, Component):
    """A co-simulation unit of FMI 2 or 3 as a component, whose outputs set its `p_kw` and `q_kvar`. See
    [Couple to other simulators](../how-to/other-simulators.md#fmi-run-an-fmu).

    It advances once the controllers have made their requests, and its outputs apply to that step.
    """

    asked_kw = state()  # the FMU's own power, which an outage or an island may cut
    cut_off_kwh = state()
    uncounted_kwh = state()  # cut off while it is out of service, which matters only if it comes back

    def _input_field(self, signal: str) -> Declared | None:
        if signal.startswith("request_") and "." not in signal:
            return Declared(Kind.REQUEST)
        return None if signal in _CONNECTION else super()._input_field(signal)

    def _output_field(self, signal: str) -> Declared | None:
        if "." in signal:
            raise ValueError(f"a component sets only its own signals, not {signal}. Write p_kw, q_kvar or a new name")
        return None if signal in _POWERS else Declared(Kind.SIGNAL, _NO_VALUE)

    def prepare(self, setup: Setup) -> None:
        self._connect(setup)
        self._step_s = setup.timeline.step_s
        if not any(port.field in _POWERS for port in self._writes):
            raise InputError(InputIssue("No output sets p_kw or q_kvar", "Connect one to its power", field="outputs"))

    def offer(self, clock: Clock) -> None:
        """Controllers need signals such as `soc` before the first step, when only its series have values yet."""
        if self._fmu.has_begun:
            return
        known = (port for port in self._reads if self.declared[port.field].kind is Kind.STATE)
        self._fmu.start([port.to_fmu(getattr(self, port.field)) for port in known])
        own = tuple(port for port in self._writes if port.field not in _POWERS)
        for port, value in zip(own, self._outputs_of(own), strict=True):
            setattr(self, port.field, value)

    def dispatch(self, clock: Clock) -> None:
        self.p_kw = self.q_kvar = 0.0
        self._advance(clock, self._step_s)
        self.asked_kw = self.p_kw

    def commit(self, clock: Clock) -> None:
        if abs(self.asked_kw - self.p_kw) > 1e-9:
            self.uncounted_kwh += abs(self.asked_kw - self.p_kw) * clock.step_h
        if self.in_service:
            self.cut_off_kwh, self.uncounted_kwh = self.cut_off_kwh + self.uncounted_kwh, 0.0

    def summarise(self, totals: Totals) -> None:
        super().summarise(totals)
        if self.cut_off_kwh:
            energy = quantity(self.cut_off_kwh, "cut_off_kwh")
            text = f"The FMU went on with {energy} that its bus could not exchange, so its own state may be wrong"
            totals.note("fmu_cut_off", text, "Connect `online` to an input that stops it")

    @input_check
    def _is_not_in_the_net_load(self, review: Review) -> Iterator[Note]:
        rules = review.controllers.items()
        if blind := [name for name, rule in rules if is_built_in(rule) and "loads" in type(rule).model_fields]:
            text = f"Its power is no part of the net load that {listed(blind)} goes by"
            yield Note("fmu_unseen", text, "Use a controller that reads the grid, such as peak_shaving", review.place)
