"""Scenario files for the tests of loading and of the command line."""

import textwrap
from pathlib import Path

import pytest

from cosim.errors import InputError

DEVICES = """
from pydantic import Field

from cosim.device import Component, Controller
from cosim.device.fields import Varying
from cosim.economics.costs import PricedStorage
from cosim.spec import Spec


class Stage(Spec):
    until_soc: float = Field(le=1)
    limit_kw: float = 0.0


class Store(Component, PricedStorage):
    power_kw: float = Field(ge=0)
    energy_kwh: float = Field(ge=0)
    soc_min: float = Field(0.0, le=1)
    soc_max: float = 1.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    stages: tuple[Stage, ...] = ()


class Demand(Component):
    demand: Varying = Field(alias="p_kw")


class Cap(Controller):
    limit_kw: float


class Plan(Controller):
    plan_kw: Varying
"""

BASE = """\
time: {start: 2023-01-01, duration: 1d}
network: {case: case33bw, load_scale: 2}
series:
  meter: {file: data/meter.csv, column: Load}
components:
  plant: {type: "devices.py:Demand", p_kw: meter}
  bess:
    type: devices.py:Store
    power_kw: 100
    energy_kwh: 400
    stages:
      - {until_soc: 0.5}
      - {until_soc: 1}
controllers:
  rule: {type: "devices.py:Cap", target: bess, limit_kw: 50}
events:
  - {at: 2023-01-01 14:00, duration: 2h, outage: grid}
"""


def write(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), "utf-8")
    return path


def write_base(folder, text=BASE):
    write(Path(folder) / "devices.py", DEVICES)
    return write(Path(folder) / "base.yaml", text)


def issues_of(function, *arguments):
    with pytest.raises(InputError) as caught:
        function(*arguments)
    return caught.value.faults


def issue_of(function, *arguments):
    (only,) = issues_of(function, *arguments)
    return only
