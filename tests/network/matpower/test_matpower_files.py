import io
import zlib

import dense_flow
import numpy as np
import pytest
import scipy.io
from matpower_cases import IN_OHMS_AND_KVA, as_script, every_kind_of_branch
from networks import bus_injections
from numpy.testing import assert_allclose, assert_array_equal

from cosim.errors import InputError
from cosim.network import matpower, model
from cosim.network.matpower import binary
from cosim.network.matpower import script as matlab_script
from cosim.network.sources import open_network


def opened(tmp_path, content, name="case.m"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return open_network(file=tmp_path / name)


def as_mat(variables, **options):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, **options)
    return buffer.getvalue()


def manual_matrix(case):
    """The bus admittance matrix by section 3 of MATPOWER's manual, without isolated buses."""
    bus = case["bus"][case["bus"][:, 1] != 4]
    row = {number: position for position, number in enumerate(bus[:, 0])}
    y = np.diag(bus[:, 4] + 1j * bus[:, 5]) / case["baseMVA"]
    for start, stop, r, x, b, _, _, _, tap, shift, status in case["branch"]:
        if status and start in row and stop in row:
            series, ratio, ends = 1 / (r + 1j * x), (tap or 1) * np.exp(1j * np.radians(shift)), [row[start], row[stop]]
            own = series + 0.5j * b
            y[np.ix_(ends, ends)] += [[own / abs(ratio) ** 2, -series / ratio.conjugate()], [-series / ratio, own]]
    return y


def test_admittances_are_those_of_the_branch_equations(tmp_path):
    case = every_kind_of_branch()
    network = opened(tmp_path, as_script(case))
    topology = network.topology()
    assert network.buses.id.tolist() == [10, 7, 300, 41, 5, 6]
    assert topology.node_of_bus.tolist() == [0, 1, 2, 3, 4, -1]
    assert_allclose(dense_flow.dense_matrix(topology) / 50, manual_matrix(case), atol=1e-11)
    case["branch"][2, 10] = 0
    without_third = network.topology((("impedance.3.in_service", 0),))
    assert_allclose(dense_flow.dense_matrix(without_third) / 50, manual_matrix(case), atol=1e-11)


def test_generators_and_ratings_mean_what_they_mean_in_matpower(tmp_path):
    network = opened(tmp_path, as_script(every_kind_of_branch()))
    topology = network.topology()
    assert topology.slack_v == pytest.approx([1.03 * np.exp(1j * np.radians(7))])
    assert (topology.pv_node.tolist(), topology.pv_vm.tolist()) == ([1], [1.02])
    p_kw, q_kvar = bus_injections(network)
    assert p_kw.tolist() == [5000 - 3000, 0, 30000 - 6000, -4000, 12000, 0]
    assert q_kvar.tolist() == [1000, 5000, 10000 - 2000, 3000, 4000, 0]
    assert network.branches.id[network.branches.rated].tolist() == [1, 2]
    dense = dense_flow.solve(network, topology, p_kw, q_kvar)
    assert_allclose(network.solve_by_reference((), (), p_kw, q_kvar).vm_pu, dense.vm_pu, atol=1e-8)
    v, series = dense.vm_pu * np.exp(1j * np.radians(dense.va_degree)), 1 / (0.02 + 0.06j)
    currents = [abs(series * (v[0] - v[1]) + 0.025j * v[0]), abs(series * (v[1] - v[0]) + 0.025j * v[1])]
    assert dense.loading_percent[0] == pytest.approx(100 * max(currents) * 50 / 80)


def test_the_first_generator_bus_is_the_slack_if_the_reference_has_no_generator(tmp_path):
    case = every_kind_of_branch()
    case["gen"][[0, 5], 7] = 0
    network = opened(tmp_path, as_script(case))
    assert network.topology().slack_node.tolist() == [1]
    assert any("bus 7 is the slack" in note for note in network.notes)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_trailing_conversions_are_applied(tmp_path, encoding, ending):
    network = opened(tmp_path, IN_OHMS_AND_KVA.replace("\n", ending).encode(encoding))
    assert network.buses.name.tolist() == ["Works 100% A", "St John's"]
    assert_allclose(bus_injections(network), [[0, 400], [0, 300]])
    assert network.topology().port_y[0, 0] == pytest.approx(100 / (2 + 1j))  # 1 p.u. is (10 kV)^2 / 1 MVA


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = [1 -2, 3 - 1 +4]", [[1, -2, 2, 4]]),
        ("x = [1-2 (3) -(4)]", [[-1, 3, -4]]),
        ("x = [50/4 12/sqrt(4)\n -2^2 2^-1]", [[12.5, 6], [-4, 0.5]]),
        ("x = 2^3^2 - 8/4/2 - -1", [[64]]),
        ("x = [1 2 ... more\n 3; 4 5 6 % ] 7\n]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [1 2]'.*[3; 4]; x = 6./x", [[2], [0.75]]),
        ("x = [1d2 .5 1. -Inf]", [[100, 0.5, 1, -np.inf]]),
        ("x = [1 2 3; 4 5 6]; y = x; y(1, 1) = 9; x(end, 2:end) = x(1, [3 1])", [[1, 2, 3], [4, 3, 1]]),
        ("x = [1 2; 3 4]; x(:, 1) = [7 8]", [[7, 2], [8, 4]]),
        ("x = 5:-2:0", [[5, 3, 1]]),
        ("x = 1\n%{\nx = 2\n%}\n% x = 3", [[1]]),
        ("define_constants; x = [PF ANGMIN MU_PMAX PC1 VMIN]", [[14, 12, 22, 11, 13]]),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch()", [[14]]),
    ],
)
def test_statements_mean_what_they_mean_in_matlab(statements, expected):
    assert_array_equal(matlab_script.read(f"function s = f\n{statements}\ns.x = x;\nend\n")["x"], expected)


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch marker')",
        "!touch marker",
        "mpc = scale_load(2, mpc);",
        "mpc = 3;",
        "if true, mpc.baseMVA = 1; end",
        "for k = 1:2",
        "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;",
        "mpc.bus(3, 3) = 0;",
        "mpc.bus(2, :) = [];",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) = 2i;",
        "mpc.baseMVA = 10 20;",
        "x = [1 2; 3];",
        "mpc.branch = [1 2 0,2 0,1 0 0 0 0 1 0 1];",
        "x = 1:1e12;",
        "x = (1:20000)' + (1:20000);",
        "x = " + "(" * 500 + "1" + ")" * 500,
    ],
    ids=lambda statement: statement[:30],
)
def test_any_other_statement_is_refused_with_its_line(tmp_path, statement):
    with pytest.raises(InputError) as refusal:
        opened(tmp_path, IN_OHMS_AND_KVA + statement + "\n")
    [issue] = refusal.value.faults
    assert (issue.file, issue.line) == (str(tmp_path / "case.m"), IN_OHMS_AND_KVA.count("\n") + 1)


def test_nothing_after_return_counts():
    assert matlab_script.read("mpc.x = 1;\nreturn\nmpc.x = 2;")["x"] == 1


@pytest.mark.parametrize(
    ("matrix", "cell", "value", "message"),
    [
        ("bus", (1, 0), 10, "bus row 2: the bus number is repeated"),
        ("bus", (1, 2), np.nan, "bus row 2: PD is not a finite number"),
        ("gen", (0, 0), 99, "gen row 1: its bus is not in the bus matrix"),
        ("branch", (3, slice(2, 4)), 0, "branch row 4: r and x are both zero"),
    ],
)
def test_bad_rows_are_named(matrix, cell, value, message):
    case = every_kind_of_branch()
    case[matrix][cell] = value
    with pytest.raises(InputError, match=message):
        matpower.to_net(matlab_script.read(as_script(case)))


def test_a_dc_line_is_refused_only_in_service(tmp_path):
    with pytest.raises(InputError, match="dcline is not supported"):
        opened(tmp_path, IN_OHMS_AND_KVA + "mpc.dcline = [1 2 1 10 9];")
    assert "dcline" in opened(tmp_path, IN_OHMS_AND_KVA + "mpc.dcline = [1 2 0 10 9];").notes[0]


def test_every_form_of_a_case_is_the_same_network(tmp_path):
    case = every_kind_of_branch()
    script = as_script(case)
    first_format = script.replace("mpc = ", "[baseMVA, bus, gen, branch] = ").replace("mpc.", "")
    forms = [
        opened(tmp_path, first_format),
        opened(tmp_path, as_mat({"mpc": case | {"version": "2"}}, do_compression=True), "case.mat"),
        opened(tmp_path, as_mat({"grid": case | {"baseMVA": np.uint8(50)}, "other": "text"}), "case.MAT"),
        opened(tmp_path, as_mat(case), "case.mat"),
    ]
    assert {form.digest for form in forms} == {opened(tmp_path, script).digest}


def test_names_in_a_mat_file():
    names = np.array([["Süd"], ["B"]], dtype=object)
    assert binary.read(as_mat({"mpc": {"bus": np.eye(2), "bus_name": names}}))["bus_name"] == ["Süd", "B"]


def test_a_mat_file_cannot_unpack_without_bound(monkeypatch):
    monkeypatch.setattr(model, "MAX_UNPACKED_BYTES", 10_000)
    packed = zlib.compress(bytes(20_000))
    with pytest.raises(InputError, match="unpacks to over"):
        binary.read(as_mat({}) + np.array([15, len(packed)], "<u4").tobytes() + packed)


def mutations(data, alphabet, count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        start = rng.integers(len(data))
        inserted = bytes(rng.choice(list(alphabet), rng.integers(3)).tolist())
        yield data[:start] + inserted + data[start + rng.choice([len(inserted), 1, 5, len(data)]) :]


@pytest.mark.parametrize(
    ("read", "data", "alphabet"),
    [
        (lambda data: matlab_script.read(data.decode()), IN_OHMS_AND_KVA.encode(), b"[](){}:;,.'%=-*/^ \n019e"),
        (binary.read, as_mat({"mpc": {"bus": np.eye(2), "version": "2"}}), bytes([0, 1, 2, 5, 14, 15, 255])),
    ],
    ids=["m", "mat"],
)
def test_a_damaged_file_is_read_or_refused(read, data, alphabet):
    refused = 0
    for damaged in mutations(data, alphabet, 400):
        try:
            read(damaged)
        except InputError:
            refused += 1
    assert 0 < refused < 400


@pytest.mark.parametrize("base_kv", [0, 1, 230])
def test_a_lines_rating_does_not_depend_on_its_base_voltage(tmp_path, base_kv):
    case = every_kind_of_branch()
    case["bus"][:, 9], case["branch"][0, 5] = base_kv, 400
    network = opened(tmp_path, as_script(case))
    assert network.branches.id[network.branches.rated & (network.branches.kind == "line")].tolist() == [1]
    assert network.topology().port_rating[0] == pytest.approx([100 / 400] * 2)  # 1 p.u. is 1 MVA
