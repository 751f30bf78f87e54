"""power-grid-model's batch solver."""

import functools
import itertools
from typing import Any

import numpy as np
import power_grid_model as pgm
from pandapower.converter.pypower import to_ppc
from pandapower.pypower import idx_brch, idx_bus
from power_grid_model.errors import PowerGridError
from timing import median_of, timer

from cosim.arrays import Floats
from cosim.jit.threads import usable_cores

from .problem import PowerFlows, Solved

_EXACT_METHODS = ("iterative_current", "newton_raphson")
_SEQUENTIAL = -1
_STIFF_SOURCE_VA = 1e20
_CONTENDER = 1.5  # a setting that takes over this many times the best so far is not repeated


class GridModel:
    """Built from the branches as pandapower reduces them, so that switches and transformers mean the same."""

    def __init__(self, flows: PowerFlows) -> None:
        net = flows.loaded_net()
        case = to_ppc(net, init="flat", mode="pf")
        node_of = net._pd2ppc_lookups["bus"]
        self._nodes, self._ids = node_of[net.bus.index], itertools.count()
        source = {"node": node_of[net.ext_grid.bus], "u_ref": net.ext_grid.vm_pu, "sk": _STIFF_SOURCE_VA}
        load = {"node": node_of[net.load.bus], "type": pgm.LoadGenType.const_power, "p_specified": 0, "q_specified": 0}
        self._model = pgm.PowerGridModel(
            {
                "node": self._table("node", u_rated=case["bus"][:, idx_bus.BASE_KV] * 1e3),
                "generic_branch": self._table("generic_branch", **_branches(case), from_status=1, to_status=1),
                "source": self._table("source", **source, status=1),
                "sym_load": self._table("sym_load", **load, status=1),
            }
        )
        powers = {"p_specified": flows.p_mw, "q_specified": flows.q_mvar}
        self._loads = {key: np.ascontiguousarray(table.to_numpy() * 1e6) for key, table in powers.items()}

    def fastest(self) -> Solved:
        """Voltage magnitudes alone, by each exact method, on one thread and on all."""
        tried: list[tuple[float, str]] = []
        for method, threads in itertools.product(_EXACT_METHODS, sorted({usable_cores(), 1}, reverse=True)):
            solve = functools.partial(self._solve, method, threads, {"node": ["u_pu"]})
            seconds, output = median_of(solve, 1, 0)
            if not tried or seconds < _CONTENDER * min(tried)[0]:
                seconds = median_of(solve, 3, 1)[0]
            tried.append((seconds, f"power-grid-model, {method}, {threads} thread{'s' * (threads > 1)}"))
            if tried[-1] == min(tried):
                best = Solved(tried[-1][1], seconds, output["node"]["u_pu"][:, self._nodes], again=timer(solve))
        return best

    def voltages_with(self, column: int, more_w: Floats, method: str, threads: int) -> Floats:
        """[step, bus], when one of the buses that draw takes more power. NaN if a step has no solution."""
        p_w = self._loads["p_specified"][:, column]
        before = p_w.copy()
        p_w += more_w
        try:
            return self._solve(method, threads, {"node": ["u_pu"]})["node"]["u_pu"][:, self._nodes]
        except PowerGridError:
            return np.full((len(p_w), len(self._nodes)), np.nan)
        finally:
            p_w[:] = before

    def mean_loss_kw(self) -> float:
        """A solution of its own, so that the timed ones need not return it."""
        supplied_w = self._solve(_EXACT_METHODS[0], usable_cores(), {"source": ["p"]})["source"]["p"]
        return float(supplied_w.sum() - self._loads["p_specified"].sum()) / len(supplied_w) / 1e3

    def _solve(self, method: str, threads: int, outputs: dict[str, list[str]]) -> Any:
        return self._model.calculate_power_flow(
            update_data={"sym_load": self._loads},
            calculation_method=method,
            threading=threads if threads > 1 else _SEQUENTIAL,
            error_tolerance=1e-8,
            max_iterations=100,
            output_component_types=outputs,
        )

    def _table(self, kind: str, **columns: Any) -> Any:
        rows = pgm.initialize_array("input", kind, len(next(iter(columns.values()))))
        for key, values in {"id": list(itertools.islice(self._ids, len(rows))), **columns}.items():
            rows[key] = values
        return rows


def _branches(case: dict[str, Any]) -> dict[str, Any]:
    branch = case["branch"].real
    from_node, to_node = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int).T
    base_ohm = case["bus"][to_node, idx_bus.BASE_KV] ** 2 / case["baseMVA"]
    return {
        "from_node": from_node,
        "to_node": to_node,
        "r1": branch[:, idx_brch.BR_R] * base_ohm,
        "x1": branch[:, idx_brch.BR_X] * base_ohm,
        "g1": case.get("branch_g", 0.0) / base_ohm,
        "b1": branch[:, idx_brch.BR_B] / base_ohm,
        "k": branch[:, idx_brch.TAP],
        "theta": np.radians(branch[:, idx_brch.SHIFT]),
    }
