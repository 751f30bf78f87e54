"""Small MATPOWER cases for tests, as matrices and as the text of a case file."""

import numpy as np


def every_kind_of_branch():
    """Bus numbers with gaps, a baseKV of 0, and taps, shifts and charging in every combination."""
    bus = [
        [10, 3, 5, 1, 0, 0, 1, 1.0, 7, 110, 1, 1.1, 0.9],
        [7, 2, 20, 5, 0, 0, 1, 1.0, 0, 110, 1, 1.1, 0.9],
        [300, 1, 30, 10, 2, 9, 1, 1.0, 0, 20, 1, 1.05, 0.95],
        [41, 2, -4, 3, 0, 0, 1, 1.0, 0, 0, 1, 1.1, 0.9],
        [5, 1, 12, 4, 0, -3, 1, 1.0, 0, 220, 1, 1.1, 0.9],
        [6, 4, 9, 2, 0, 0, 1, 1.0, 0, 110, 1, 1.1, 0.9],
    ]
    gen = [
        [10, 0, 0, 99, -99, 1.03, 100, 1, 99, 0],
        [7, 15, 0, 1, -1, 1.05, 100, 1, 99, 0],
        [7, 5, 0, 1, -1, 1.02, 100, 1, 99, 0],
        [300, 6, 2, 99, -99, 1.1, 100, 1, 99, 0],
        [41, 8, 3, 99, -99, 1.1, 100, 0, 99, 0],
        [10, 3, 0, 99, -99, 1.03, 100, 1, 99, 0],
    ]
    branch = [
        [10, 7, 0.02, 0.06, 0.05, 80, 0, 0, 0, 0, 1],
        [7, 300, 0.002, 0.1, 0, 40, 0, 0, 0.97, 0, 1],
        [300, 10, 0.003, 0.12, 0.04, 40, 0, 0, 1.04, -3, 1],
        [41, 300, 0.01, 0.05, 0, 0, 0, 0, 0, 0, 1],
        [7, 5, 0.001, 0.08, -0.02, 0, 0, 0, 1.02, 4, 1],
        [5, 41, -0.001, -0.02, 0, 0, 0, 0, 0.99, 0, 1],
        [10, 7, 0.01, 0.2, 0, 0, 0, 0, 0, 2, 1],
        [10, 7, 0.02, 0.06, 0.05, 0, 0, 0, 0, 0, 0],
        [7, 6, 0.02, 0.06, 0.5, 0, 0, 0, 0, 0, 1],
        [10, 5, 0.05, 0.3, 0.03, 0, 0, 0, 0, 0, 1],
    ]
    return {"baseMVA": 50.0, "bus": np.array(bus), "gen": np.array(gen), "branch": np.array(branch)}


def as_script(case):
    lines = ["function mpc = made_up", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for name in sorted(case.keys() - {"baseMVA"}):
        lines += [f"mpc.{name} = [", *("\t" + "\t".join(map(str, row)) + ";" for row in case[name].tolist()), "];"]
    return "\n".join(lines) + "\n"


IN_OHMS_AND_KVA = """function mpc = two_buses
%TWO_BUSES  A 10 kV line of 2 + j1 ohm feeds 500 kVA. It's [not] in p.u.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% kVA
    1   3   0     0   0   0   1   1   0   10   1   1.1   0.9;
    2   1   500   0   0   0   1   1   0   10   1   1.1   0.9;
];
mpc.gen = [1 0 0 10 -10 1 100 1 10 0];
mpc.branch = [1 2 2 1 0 0 0 0 0 0 1 -360 360];
mpc.bus_name = {
    'Works 100% A';
    'St John''s';
};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.8)) / 1e3;
mpc.bus(:, PD) = mpc.bus(:, PD) * 0.8 / 1e3;
"""
