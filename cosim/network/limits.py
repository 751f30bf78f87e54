"""How large a network may be. Each limit is far above real use, and is tested before the work that it guards."""

from cosim.errors import Fault, InputError

MAX_BUSES = 200_000
MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 2**30  # of a compressed file: .xlsx and .mat
MAX_CELLS = 50_000_000  # in a workbook or a MATPOWER file, with those that its statements compute
MAX_NESTING = 40
MAX_NAME_LENGTH = 256  # a longer name is cut, since every name in an array takes the room of the longest


def check_bus_count(count: int) -> None:
    if count == 0:
        raise InputError(Fault("The network has no buses", "Leave `network` out to simulate a single bus"))
    if count > MAX_BUSES:
        raise InputError(Fault(f"The network has {count:,} buses, and the limit is {MAX_BUSES:,}", "Split it"))


def check_unpacked_size(size_bytes: int) -> None:
    if size_bytes > MAX_UNPACKED_BYTES:
        raise InputError(Fault(f"The file unpacks to over {MAX_UNPACKED_BYTES // 2**20} MB", "Save only the network"))
