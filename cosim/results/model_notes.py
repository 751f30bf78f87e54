"""Notes on what the model simplifies, where loads depend on the voltage or the phases differ."""

import numpy as np

from cosim.arrays import Floats
from cosim.device import signals_of
from cosim.device.fields import Kind
from cosim.device.roles import Totals
from cosim.engine.system import System
from cosim.formatting import counted, listed, quantity
from cosim.network.model import Network, bus_position, terminal_labels
from cosim.network.multiphase import EXPONENTIAL, FIXED_Q, QUADRATIC_Q
from cosim.network.native import native_of

_NOTABLE_SHARE = 0.005  # of the demand
_NEAR_LIMIT_PU = 0.005  # about as far as the jump in a load's power moves its own voltage


def tally_deviation(system: System, count: int, totals: Totals) -> None:
    """Add up how far the loads' power was from that at their rated voltage, in a chunk."""
    if rows := [system.vector.rows[address] for address in system.supply.of_demand()]:
        totals.integrate("_deviation_kwh", abs(np.sum(system.buffers.trace[rows, :count], axis=0)))


def note_rated_voltage(system: System, totals: Totals) -> None:
    """Note what took the loads' power at their rated voltage for their real power, if the two were far apart."""
    deviation_kwh = totals.figures.get("_deviation_kwh", 0.0)
    if deviation_kwh <= _NOTABLE_SHARE * abs(totals["demand_kwh"]):
        return
    text = f"Loads that depend on the voltage were {quantity(deviation_kwh, 'kwh')} off their power at rated voltage"
    if system.scenario.network.load_kw is not None:
        remedy = "Compare network.own_load_kw with the meter, and scale the series if they must agree"
        totals.note("rated_voltage", f"{text}, which is what load_kw sets", remedy, place="network.load_kw")
    rated = {"network.demand_kw", "network.net_load_kw", *(f"{i.name}.demand_kw" for i in system.supply.deviation)}
    rules = system.scenario.controllers.items()
    if names := [name for name, rule in rules if not rule.settles and rated & signals_of(name, rule, Kind.READS)]:
        remedy = "To follow the real exchange, use a controller that goes by the meter, such as peak_shaving"
        totals.note("rated_voltage", f"{text}, which is all that {listed(names)} can see", remedy, place="controllers")


def note_jumping_loads(network: Network, of_terminals: tuple[Floats, Floats], totals: Totals) -> None:
    """Note the loads that came to a voltage limit at which their power jumps. `of_terminals` has the extremes."""
    if network.legs is None or not (jumps := np.isin(network.legs.model, (QUADRATIC_Q, EXPONENTIAL, FIXED_Q))).any():
        return
    legs, topology = network.legs[jumps], network.topology()
    v = np.append(np.append(topology.unloaded_v, np.nan)[topology.node_of_terminal], 0)
    with np.errstate(all="ignore"):  # a leg's voltage is taken to keep its ratio to that of its first terminal
        lowest, highest = (vm[legs.start] * abs(1 - v[legs.end] / v[legs.start]) / legs.base_pu for vm in of_terminals)
    limits = np.array([legs.v_min_pu, legs.v_max_pu])
    reached = ((lowest - _NEAR_LIMIT_PU < limits) & (limits < highest + _NEAR_LIMIT_PU)).any(axis=0)
    if count := len(np.unique(legs.injection[reached])):
        text = (
            f"{counted(count, 'load')} of model 3, 4 or 6 came to vminpu or vmaxpu, where the power of these models "
            "jumps. Such a step can have two solutions, a few thousandths of a p.u. apart. OpenDSS may find the other"
        )
        remedy = "Set those limits beyond the voltages that occur, or use model 8, which has no jump"
        totals.note("load_model_jump", text, remedy, place="network")


def note_three_wires(network: Network, of_terminals: tuple[Floats, Floats], totals: Totals) -> None:
    """Note a lowest or highest voltage of the run that is in a system with no grounded neutral."""
    assert network.terminals is not None
    topology, is_phase = network.topology(), ~network.terminals.is_neutral & np.isfinite(of_terminals[0])
    if not is_phase.any():
        return
    extremes = [np.where(is_phase, vm_pu, np.inf).argmin() for vm_pu in (of_terminals[0], -of_terminals[1])]
    if nodes := [one for one in extremes if topology.node_of_terminal[one] >= 0 and not topology.is_grounded[one]]:
        names = listed(terminal_labels(network)[np.unique(nodes)])
        text = (
            f"An extreme of the voltage is on three wires, at node {names}. "
            "As in OpenDSS, it is taken to ground. That can be far from the voltage between phases, which loads get"
        )
        totals.note("voltage_to_ground", text, "The mean of the phases, bus.vm_pu, is a closer guide", place="network")


def note_steady_storage(network: Network, of_terminals: tuple[Floats, Floats], totals: Totals) -> None:
    """Note a script's Storage at a voltage where OpenDSS's would not keep its power."""
    assert network.terminals is not None
    terminals, entries, beyond = network.terminals, native_of(network).section("components"), []
    for name, limits in native_of(network).section("unfollowed_limits").items():
        own = terminals.bus == bus_position(network, entries[name]["bus"])
        lowest, highest = (vm_pu[own & np.isin(terminals.phase, entries[name]["phases"])] for vm_pu in of_terminals)
        has_worked = totals.figures.get(f"{name}.charged_kwh") or totals.figures.get(f"{name}.discharged_kwh")
        if has_worked and ((lowest < limits["v_min_pu"]) | (highest > limits["v_max_pu"])).any():
            beyond.append(name)
    if beyond:
        text = f"The voltage of {listed(beyond)} went beyond vminpu or vmaxpu, where OpenDSS's Storage is an impedance"
        remedy = "Set those limits beyond the voltages that occur, for the two to agree"
        totals.note("storage_voltage", f"{text}. Here it keeps its power", remedy, place="network")


def note_unbalanced_islands(system: System, totals: Totals) -> None:
    for unit in system.forming:
        hours = totals.figures.get(f"{unit.name}._islanded_hours")
        if hours and len(system.network.placement.phases_of(unit.name)) > 1:
            text = (
                f"It formed an island for {quantity(hours, 'hours')}, as a balanced, grounded source whose limits hold "
                "for the sum of its phases. Its busiest phase may have carried more than its share"
            )
            totals.note("island_by_sum", text, "Leave a margin in its rating for unequal loads", place=unit.place)
            return
