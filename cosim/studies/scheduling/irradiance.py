"""Expectations over Beta-distributed irradiance, for the expected loss of eq. 9b of Teng et al."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from cosim.arrays import Floats
from cosim.engine.inputs import Inputs
from cosim.errors import Fault, InputError
from cosim.scenario.expansion import expanded
from cosim.scenario.schema import Scenario
from cosim.scenario.series import SeriesSpec

# Output is a cubic in irradiance and loss nearly a quadratic in output, and four nodes are exact to degree seven.
_NODES = 4
_MOST_SKIES = 3
_MEAN, _DEVIATION = "irradiance_kw_m2", "irradiance_deviation_kw_m2"


def beta_quadrature(mean: Floats, deviation: Floats, nodes: int = _NODES) -> tuple[Floats, Floats]:
    """Gauss's points and weights, each [node, step], as the eigensystem of the distribution's Jacobi matrix.

    The matrix is built from canonical moments, which stay finite for an unbounded density and for no spread at all.
    """
    looseness = deviation**2 / np.where(deviation > 0, mean * (1 - mean) - deviation**2, 1.0)  # 1 / (alpha + beta)
    order = np.arange(1, 2 * nodes)[:, None]
    canonical = (mean * (order % 2) + order // 2 * looseness) / (1 + (order - 1) * looseness)
    chain = np.vstack([0 * mean, canonical[0], canonical[1:] * (1 - canonical[:-1])])
    jacobi, k = np.zeros((len(mean), nodes, nodes)), np.arange(nodes)
    jacobi[:, k, k] = (chain[0::2] + chain[1::2]).T
    jacobi[:, k[1:], k[:-1]] = np.sqrt(chain[1:-1:2] * chain[2::2]).T
    points, vectors = np.linalg.eigh(jacobi)
    return points.T.clip(0, 1), vectors[:, 0].T ** 2


def under_each_sky(scenario: Scenario, inputs: Inputs) -> Iterator[tuple[Scenario, Floats]]:
    """The scenario with its irradiance at each node of the quadrature, and that node's weight in each step.

    Plants with the same mean and deviation share one sky. Different skies are independent.
    """
    whole = expanded(scenario)
    skies: dict[bytes, list[str]] = defaultdict(list)
    for name, device in sorted(whole.components.items()):
        if getattr(device, _DEVIATION, None) is not None:
            skies[_moments(whole, name, inputs).tobytes()].append(name)
    if not 0 < len(skies) <= _MOST_SKIES:
        problem = f"The expected loss takes 1 to {_MOST_SKIES} distributions of irradiance, and there are {len(skies)}"
        raise InputError(
            Fault(problem, f"Give the PV plants a module and a shared {_DEVIATION}", field="expected_loss")
        )
    rules = [beta_quadrature(*_moments(whole, names[0], inputs)) for names in skies.values()]
    for nodes in itertools.product(range(_NODES), repeat=len(rules)):
        series, components, weight = dict(whole.series), dict(whole.components), np.ones(inputs.timeline.steps)
        for names, (points, weights), node in zip(skies.values(), rules, nodes, strict=True):
            sky = f"sky of {names[0]}"
            series[sky], weight = SeriesSpec.model_validate({"values": points[node]}), weight * weights[node]
            components |= {name: components[name].model_copy(update={_MEAN: sky, _DEVIATION: None}) for name in names}
        yield whole.model_copy(update={"series": series, "components": components}), weight


def _moments(scenario: Scenario, name: str, inputs: Inputs) -> Floats:
    return np.array([inputs.values(getattr(scenario.components[name], key)) for key in (_MEAN, _DEVIATION)])
