"""What a user's class may declare, and what a role makes of it."""

import math

import pytest
from builders import run

import cosim
from cosim.formatting import unit_of


class Lamp(cosim.Component):
    role = "load"
    priority: int = 0
    limit_kw = cosim.request(default=math.inf)
    demand_kw, unserved_kw = cosim.signal(), cosim.signal()

    def offer(self, clock):
        self.demand_kw = 30

    def dispatch(self, clock):
        self.p_kw = min(self.demand_kw, self.limit_kw)

    def commit(self, clock):
        self.unserved_kw = self.demand_kw - self.p_kw


class Weir(cosim.Component):
    role = "source"
    rated_kw: float = 10
    limit_kw = cosim.request(default=math.inf)
    available_kw, generation_kw = cosim.signal(), cosim.signal()

    def offer(self, clock):
        self.available_kw = self.rated_kw * self.online

    def dispatch(self, clock):
        self.p_kw = -min(self.available_kw, self.limit_kw)

    def commit(self, clock):
        self.generation_kw = -self.p_kw

    def tally(self, signals, totals):
        super().tally(signals, totals)
        totals.highest("peak_kw", signals["generation_kw"])


class Flywheel(cosim.Component):
    role = "storage"
    grid_forming = True
    power_kw, energy_kwh, soc_initial, soc_min, soc_max = 50, 50, 1, 0, 1
    charge_efficiency, discharge_efficiency, self_discharge_per_day = 1, 1, 0

    request_kw = cosim.request()
    soc, stored_kwh, charge_limit_kw, discharge_limit_kw = (
        cosim.signal(),
        cosim.signal(),
        cosim.signal(),
        cosim.signal(),
    )
    capacity_kwh, capacity_share = cosim.state(), cosim.state(1)

    @property
    def most_discharge_kw(self):
        return self.power_kw

    def stage_limits(self):
        return [(1, self.power_kw)]

    def prepare(self, setup):
        self.soc, self.capacity_kwh = self.soc_initial, self.energy_kwh
        self.stored_kwh = self.soc * self.energy_kwh

    def offer(self, clock):
        self.charge_limit_kw = min(self.power_kw, (self.energy_kwh - self.stored_kwh) / clock.step_h)
        self.discharge_limit_kw = min(self.power_kw, self.stored_kwh / clock.step_h)

    def dispatch(self, clock):
        self.p_kw = min(max(self.request_kw, -self.discharge_limit_kw), self.charge_limit_kw)

    def commit(self, clock):
        self.stored_kwh += self.p_kw * clock.step_h
        self.soc = self.stored_kwh / self.energy_kwh


def test_classes_with_roles_serve_in_rules_islands_and_the_summary():
    results = run(
        3,
        "30min",
        components={"lamp": Lamp(), "weir": Weir(), "wheel": Flywheel()},
        controllers={"own": {"type": "self_consumption", "target": "wheel"}},
        events=[{"at": "2023-01-02 01:00", "outage": "grid"}],
    )
    assert results["wheel.p_kw"].tolist() == pytest.approx([-20] * 5 + [0])
    figures = [results.summary[f"{key}_kwh"] for key in ("demand", "generation", "discharged", "unserved", "import")]
    assert figures == pytest.approx([90, 30, 50, 10, 0], abs=1e-6)
    assert results.summary["weir.peak_kw"] == 10


def test_a_store_of_ones_own_can_be_scheduled():
    plan = cosim.schedule(
        {
            "time": {"start": "2023-01-02", "duration": "2h"},
            "series": {"price": {"values": [3, 1]}},
            "components": {"grid": {"type": "grid", "price_per_kwh": "price"}, "lamp": Lamp(), "wheel": Flywheel()},
            "schedule": {"objective": "cost"},
        }
    )
    assert plan.summary["energy_cost"] == pytest.approx(60, abs=1e-3)  # all 60 kWh are bought in the cheap hour


def test_prepare_can_feed_a_signal_from_a_parameters_series():
    class Share(cosim.Controller):
        settles: bool = False
        demand_kw: cosim.Varying
        of_peak = cosim.signal()

        def prepare(self, setup):
            demand_kw = setup.values("demand_kw")
            setup.feed("of_peak", demand_kw / demand_kw.max())

        def control(self, clock):
            pass

    assert "settles" not in Share.model_fields
    results = run(2, values={"meter": [1, 4]}, controllers={"share": Share(demand_kw="meter")})
    assert results["share.of_peak"].tolist() == [0.25, 1]


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (cosim.Component, {"p_kw": 5}, "both a parameter and a signal"),
        (cosim.Controller, {"forecast": cosim.forecast("grid.price_per_kwh", 2)}, "both a parameter and a signal"),
        (cosim.Component, {"ask_kw": cosim.writes("bess.request_kw")}, "only a rule can declare"),
        (cosim.Controller, {"ask_kw": cosim.request()}, "only a component has"),
        (cosim.Component, {"role": "load"}, "no demand_kw, unserved_kw"),
        (cosim.Component, {"role": "storge"}, "Did you mean 'storage'"),
        (Weir, {"tally": lambda self, signals, totals: None}, "leave its energy out"),
    ],
)
def test_a_class_that_could_not_work_is_refused(base, members, message):
    with pytest.raises(cosim.InputError, match=message):
        type(base)("Mine", (base,), {"__module__": __name__, **members})


def test_a_forecast_is_of_one_signal_and_at_least_one_step():
    class Ahead(cosim.Controller):
        demand_kw = cosim.forecast("{target}.demand_kw", 2)

    with pytest.raises(ValueError, match="target has several names"):
        Ahead(target=["a", "b"])
    with pytest.raises(cosim.InputError, match="cannot have 0 steps"):
        cosim.forecast("grid.price_per_kwh", 0)


def test_a_rate_has_the_unit_of_both_its_parts():
    names = ["bess.p_kw", "a.ramp_kw_per_h", "cost_per_h", "price_per_kwh", "costs.capital_per_kw", "min_up_h", "soc"]
    assert [unit_of(name) for name in names] == ["kW", "kW/h", "1/h", "1/kWh", "1/kW", "h", "1"]


def test_an_init_of_its_own_is_refused():
    with pytest.raises(cosim.InputError, match="set up in prepare"):

        class Stateful(cosim.Controller):
            def __init__(self):
                self.seen = []


def test_a_request_that_is_returned_is_not_silently_lost():
    class Returns(cosim.Controller):
        def control(self, clock):
            return 5

    with pytest.raises(cosim.SimulationError, match="it returned 5"):
        run(controllers={"rule": Returns()})


def test_a_class_that_is_not_found_is_told_how_to_be_named_and_declared(tmp_path):
    (tmp_path / "plain.py").write_text("class Plain:\n    pass\n")
    for type_name, remedy in (("Plain", "file.py:Class"), (f"{tmp_path}/plain.py:Plain", "Plain.cosim.Controller")):
        with pytest.raises(cosim.InputError, match=remedy):
            cosim.load({"time": {"start": "2023-01-02", "duration": "1h"}, "controllers": {"own": {"type": type_name}}})
