"""The HDF5 file of a study: plain columns that h5py and xarray read, and the printed result as JSON."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cosim.errors import InputError, InputIssue
from cosim.network.model import Network
from cosim.results.elements import element_tables
from cosim.results.files import is_broken, replacing_hdf5
from cosim.results.layout import FORMAT, FORMAT_VERSION, KINDS, provenance

if TYPE_CHECKING:
    from cosim.engine.inputs import Inputs
    from cosim.scenario.schema import Scenario


@contextlib.contextmanager
def writing(
    path: str | os.PathLike[str], kind: str, scenario: "Scenario", inputs: "Inputs", complete: bool = True
) -> Iterator[h5py.File]:
    """A new file, which takes the place of `path` only when the block ends well."""
    with replacing_hdf5(Path(path)) as file:
        file.attrs.update(provenance(scenario, inputs, kind), complete=int(complete))
        yield file


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], kind: str | None = None) -> Iterator[h5py.File]:
    """Any result file. Whatever turns out to be missing or damaged in it, within the block too, is an InputError."""
    try:
        if not Path(path).is_file():
            raise InputError(InputIssue("There is no such file", "Check the path", str(path)))
        if is_broken(Path(path)):
            raise OSError("its checksum does not match")
        with h5py.File(path, "r") as file:
            if issue := _refusal(file.attrs, kind):
                raise InputError(InputIssue(*issue, str(path)))
            yield file
    except InputError:
        raise
    except (PermissionError, BlockingIOError) as error:
        remedy = "Check its permissions, and close any program that has it open for writing"
        raise InputError(InputIssue("The file cannot be opened", remedy, str(path))) from error
    except (OSError, LookupError, AttributeError, TypeError, ValueError, ArithmeticError, RuntimeError) as error:
        problem = f"The file is damaged or is not HDF5 ({error})"
        raise InputError(InputIssue(problem, "Run the command that wrote it again", str(path))) from error


def _refusal(root: Mapping[str, Any], wanted: str | None) -> tuple[str, str] | None:
    """Why a file with these root attributes cannot be read, and the remedy. None if it can."""
    if str(root.get("format")) != FORMAT:
        return "This is not a result file of cosim", "Give a file that cosim wrote"
    if root["format_version"] > FORMAT_VERSION or (kind := root["kind"]) not in KINDS:
        return "A newer cosim wrote this file", "Upgrade cosim"
    if wanted and kind != wanted:
        return f"This is a result of `cosim {kind}`, not of `cosim {wanted}`", "Give another file"
    if not root["complete"] and kind != "size":  # each candidate that a sizing study has saved is whole
        return f"`cosim {kind}` did not finish this file", "Run it again" + ", with --resume" * (kind == "run")
    return None


def write_table(
    file: h5py.File,
    name: str,
    dimension: str,
    columns: Mapping[str, ArrayLike],
    units: Mapping[str, str] | None = None,
) -> None:
    """A group of equally long columns. A group within another shares its parent's dimension of the same name."""
    group = file.require_group(name)
    arrays = {key: _storable(values) for key, values in columns.items()}
    if dimension in group.parent and isinstance(group.parent[dimension], h5py.Dataset):
        scale = group.parent[dimension]
    else:
        rows = len(next(iter(arrays.values()), ()))
        scale = group.create_dataset(dimension, data=arrays.pop(dimension, np.arange(rows)))
        scale.make_scale(dimension)
    for key, values in arrays.items():
        dataset = group.create_dataset(key.replace("%", "%25").replace("/", "%2F"), data=values)
        dataset.dims[0].attach_scale(scale)
        if unit := (units or {}).get(key):
            dataset.attrs["units"] = unit


def read_table(file: h5py.File, name: str) -> dict[str, NDArray[Any]]:
    return {
        key.replace("%2F", "/").replace("%25", "%"): _loaded(item)
        for key, item in file[name].items()
        if is_column(item)
    }


def is_column(item: Any) -> bool:
    """Whether cosim wrote this column. Unlike a dataset that a user has added, it is a dimension scale or has one."""
    return isinstance(item, h5py.Dataset) and item.ndim == 1 and (item.is_scale or "DIMENSION_LIST" in item.attrs)


def groups_in(file: h5py.File, name: str) -> list[str]:
    return [key for key, item in file.get(name, {}).items() if isinstance(item, h5py.Group)]


def write_json(file: h5py.File, name: str, value: Any) -> None:
    file.create_dataset(name, data=json.dumps(value, default=_jsonable), dtype=h5py.string_dtype())


def read_json(file: h5py.File, name: str) -> Any:
    return json.loads(file[name][()])


def _storable(values: ArrayLike) -> NDArray[Any]:
    """In the types that netCDF readers know: flags as bytes, text as UTF-8."""
    array = np.asarray(values)
    if array.dtype.kind in "UO":
        return np.array([str(value).replace("\0", "") for value in array.tolist()], dtype=h5py.string_dtype())
    return array.astype(np.int8) if array.dtype.kind == "b" else array


def _loaded(dataset: h5py.Dataset) -> NDArray[Any]:
    return np.asarray(dataset.asstr()[()] if h5py.check_string_dtype(dataset.dtype) else dataset[()])


def _jsonable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def write_feeder(file: h5py.File, network: Network) -> None:
    """Write the buses and branches as a run's file has them, so that the feeder can be drawn from the file alone."""
    groups: dict[str, dict[str, NDArray[Any]]] = {}
    for path, values in element_tables(network, {}).items():
        group, _, column = path.rpartition("/")
        groups.setdefault(group, {})[column] = values
    for group, columns in groups.items():
        write_table(file, group, "id", columns, {"vn_kv": "kV"})
