"""The network in the file of a study that holds no run, so that the feeder can be drawn from the file alone."""

from typing import Any

import h5py
from numpy.typing import NDArray

from cosim.network.model import Network
from cosim.results.element_tables import element_tables
from cosim.results.study_file import write_table


def write_feeder(file: h5py.File, network: Network) -> None:
    """The buses and branches, where a run's file has them."""
    groups: dict[str, dict[str, NDArray[Any]]] = {}
    for path, values in element_tables(network, {}, {}).items():
        group, _, column = path.rpartition("/")
        groups.setdefault(group, {})[column] = values
    for group, columns in groups.items():
        write_table(file, group, "id", columns, {"vn_kv": "kV"})
