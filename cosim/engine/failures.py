"""What a user is told when a run cannot go on."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cosim.engine.coupling import Circuit
from cosim.engine.settling import MOST_PASSES, Settled
from cosim.errors import CosimError, DeviceError, SolverError
from cosim.network.flow_reference import draws_by_bus
from cosim.network.model import Network
from cosim.network.solver_arrays import Sheets

_ENGINE = Path(__file__).parent


def device_error(name: str, when: str, error: Exception) -> DeviceError:
    """With the traceback from the device's own code on."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename).parent != _ENGINE]
    lines = [f"{name} failed {when}: {type(error).__name__}: {error}", *map(str.rstrip, traceback.format_list(frames))]
    return DeviceError("\n".join(lines))


@contextlib.contextmanager
def blaming(device: str, when: str) -> Iterator[None]:
    try:
        yield
    except CosimError:
        raise
    except Exception as error:
        raise device_error(device, when, error) from error


def unsettled_error(time: str, rules: list[str], signals: list[Settled]) -> DeviceError:
    """`rules` are those in conflict: none, if the step does not converge without rules either."""
    if not rules:
        return DeviceError(
            f"The losses of an island did not settle at {time}. It is probably loaded close to collapse."
        )
    moved = ", ".join(signal.name for signal in signals if set(rules).intersection(signal.writers))
    remedy = "Widen the band, or give the rule a slope in place of a jump."
    if len(rules) > 1:
        remedy = "They work against each other. Give them bands or limits that can all hold at once, or remove one."
    return DeviceError(
        f"{' and '.join(rules)} did not settle at {time}: {moved} still moved after {MOST_PASSES} power flows. {remedy}"
    )


def solver_error(
    time: str, network: Network, circuit: Circuit, sheets: Sheets, column: int, powers: dict[str, complex]
) -> SolverError:
    """`powers` are the components' draws in the step."""
    if broken := [name for name, power in powers.items() if not np.isfinite(power)]:
        return SolverError(f"The power flow has no solution at {time}: the power of {broken[0]} is not a number.")
    if (circuit.island_of_bus > 0).any():
        buses = ", ".join(str(network.buses.id[bus]) for bus in circuit.formers)
        return SolverError(
            f"The power flow has no solution at {time}. The likely cause is an island that its lines cannot carry when "
            f"fed from bus {buses}. Move the former, open lines to make the island smaller, or lower its power."
        )
    draws = np.where(circuit.island_of_bus >= 0, draws_by_bus(circuit.draws, sheets, column), 0)
    worst = int(np.argmax(abs(draws)))
    largest = max(powers, key=lambda name: abs(powers[name]), default=None)
    suspect = f" The largest device is {largest}, at {powers[largest].real:,.0f} kW." if largest else ""
    return SolverError(
        f"The power flow has no solution at {time}. The likely cause is more power than the network can carry: "
        f"its buses draw {draws.real.sum():,.0f} kW in all, and bus {network.buses.id[worst]} alone "
        f"{draws[worst].real:,.0f} kW and {draws[worst].imag:,.0f} kvar.{suspect} "
        "Check sizes and units, or set network.on_failure: continue."
    )
