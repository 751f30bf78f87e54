"""What devices cost, how batteries age, the `economics` section, and presets of these for some technologies.

A preset's name ends in the year of its figures, which never change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, field_validator, model_validator

from cosim.device import Component
from cosim.spec import Spec, known

Devices = Mapping[str, Component]  # by name, with the grid and with the parts of composites
Owned = Mapping[str, "Component | Asset"]  # those, and the priced changes to the network
_Entry = TypeVar("_Entry", bound=Spec)
_PER_KWH_OF_CAPACITY = ("capital_per_kwh", "om_per_kwh_year", "replacement_per_kwh")
_NO_CAPACITY = "is for a battery's capacity, so it would cost nothing here. Use a price per kW"
_NO_ENGINE = {"life_running_hours": "is for generators. Use life_years, or a battery's ageing"}

_BILEVEL = (
    "Li, Wang, Chen and Wu, 'Optimal planning of energy storage system in active distribution system based on "
    "fuzzy multi-objective bi-level optimization' (2018), Table 2"
)
_POINT_ESTIMATE = (
    "Xia, Luo, Chan, Bu and Li, 'Optimal sizing of energy storage system for power grid planning with "
    "intermittent wind generations' (2018), Table 2"
)
_MARKOV = "Hong and Wu, 'Markov Model-Based Energy Storage System Planning in Power Systems' (2019), nomenclature"
_ASSUMED = "A round assumption for a first study, not a quotation"


@dataclass(frozen=True)
class Technology:
    """A preset. `costs` holds keys of a device's `costs`, and `properties` keys of the device itself."""

    description: str
    currency: str
    source: str
    costs: Mapping[str, Any]
    properties: Mapping[str, float] = field(default_factory=dict)


def _cells(charge: float, discharge: float, soc_min: float, soc_max: float) -> dict[str, float]:
    return {"charge_efficiency": charge, "discharge_efficiency": discharge, "soc_min": soc_min, "soc_max": soc_max}


def _in_yuan(
    description: str, per_kw: float, per_kwh: float, fixed: float, per_mw_hour: float, life: float, *cells: float
) -> Technology:
    efficiency, soc_min, soc_max = cells
    costs = {
        "capital_per_kw": per_kw,
        "capital_per_kwh": per_kwh,
        "om_per_kw_year": fixed,
        "om_per_kw_hour": per_mw_hour / 1000,
        "life_years": life,
    }
    return Technology(description, "CNY", _BILEVEL, costs, _cells(efficiency, efficiency, soc_min, soc_max))


def _in_dollars(
    description: str, per_kw: float, per_kwh: float, per_mwh_year: float, life: float, efficiency: float
) -> Technology:
    costs = {
        "capital_per_kw": per_kw,
        "capital_per_kwh": per_kwh,
        "om_per_kwh_year": per_mwh_year / 1000,
        "life_years": life,
    }
    return Technology(description, "USD", _POINT_ESTIMATE, costs, _cells(efficiency, efficiency, 0.1, 0.9))


STORAGE_TECHNOLOGIES: Mapping[str, Technology] = {
    "lead-acid-cny-2018": _in_yuan("Lead-acid", 2835.0, 4635.0, 25.5, 2.775, 10.0, 0.80, 0.3, 0.7),
    "sodium-sulfur-cny-2018": _in_yuan("Sodium-sulfur", 2745.0, 2145.6, 27.0, 13.5, 15.0, 0.85, 0.1, 0.9),
    "lithium-ion-cny-2018": _in_yuan("Lithium-ion", 3472.5, 5962.5, 51.75, 15.75, 12.5, 0.90, 0.2, 0.8),
    "lead-acid-usd-2018": _in_dollars("Lead-acid", 225.0, 150.0, 155.0, 15.0, 0.90),
    "zinc-bromine-usd-2018": _in_dollars("Zinc-bromine flow", 175.0, 400.0, 100.0, 20.0, 0.85),
    "sodium-sulfur-usd-2018": _in_dollars("Sodium-sulfur", 150.0, 250.0, 100.0, 20.0, 0.85),
    "superconducting-usd-2018": _in_dollars("Superconducting magnetic", 300.0, 500.0, 100.0, 30.0, 0.92),
    "battery-usd-2019": Technology(
        "A battery of unnamed chemistry, overhauled once",
        "USD",
        _MARKOV,
        {
            "capital_per_kw": 175.0,
            "capital_per_kwh": 305.0,
            "om_per_kw_year": 15.0,
            "replacement_per_kwh": 30.0,
            "replacement_at_years": (5.0,),
            "life_years": 20.0,
        },
        {"charge_efficiency": 0.85, "discharge_efficiency": 1.0},
    ),
}

GENERATION_TECHNOLOGIES: Mapping[str, Technology] = {
    "pv-usd-2026": Technology(
        "Commercial PV", "USD", _ASSUMED, {"capital_per_kw": 1200.0, "om_per_kw_year": 18.0, "life_years": 25.0}
    ),
    "wind-usd-2026": Technology(
        "Onshore wind", "USD", _ASSUMED, {"capital_per_kw": 1700.0, "om_per_kw_year": 45.0, "life_years": 25.0}
    ),
}


class EconomicsSpec(Spec):
    """The terms on which money of different years is compared. All prices are in today's money."""

    currency: str = Field("", max_length=12, description="Its name for reports, such as EUR. Nothing is converted.")
    interest_rate: float = Field(0.05, ge=0, lt=1, description="Nominal yearly interest: 0.05 is 5%.")
    inflation_rate: float = Field(0.0, gt=-0.5, lt=1, description="Yearly rise of all prices.")
    horizon_years: float | None = Field(
        None, ge=1, le=200, description="The years that NPV covers. Default: the life of what is built."
    )
    electricity_escalation_rate: float = Field(
        0.0, gt=-0.5, lt=0.5, description="Yearly rise of the whole tariff beyond inflation, from the second year."
    )
    fuel_escalation_rate: float = Field(0.0, gt=-0.5, lt=0.5, description="The same for generators' `fuel_cost`.")
    load_growth_rate: float = Field(0.0, gt=-0.5, lt=0.5, description="Yearly growth of loads, from the second year.")
    simulated_years: int | None = Field(
        None,
        ge=2,
        description="How many years sizing runs for each design, to interpolate the others. Default: the first, "
        "three for capacity fade, and two each for PV degradation and load growth.",
    )
    loss_growth_rate: float = Field(
        0.0, gt=-0.5, lt=1, description="Yearly growth of the cost of network losses over `horizon_years`."
    )
    unserved_cost_per_kwh: float = Field(0.0, ge=0, description="The price of demand that is not served.")
    upgrade_cost_per_kw: float = Field(
        0.0, ge=0, description="Network investment that each kW shaved off the peak by priced storage defers."
    )
    upgrade_peak: Literal["run", "daily"] = Field(
        "run", description="The peak that counts for deferral: the highest of the run, or each day's on average."
    )

    @model_validator(mode="after")
    def _growth_has_a_horizon(self) -> Self:
        if self.loss_growth_rate and self.horizon_years is None:
            raise ValueError("loss_growth_rate needs the years over which losses grow. Give horizon_years")
        if self.loss_growth_rate and self.load_growth_rate:
            raise ValueError("load_growth_rate makes the losses grow too. Remove loss_growth_rate")
        return self


class Costs(Spec):
    """A device's prices. `per_kw` is per kW of its rating, `per_kwh` per kWh of its capacity."""

    capital_per_kw: float = Field(0.0, ge=0, description="Investment per kW of rating.")
    capital_per_kwh: float = Field(0.0, ge=0, description="Investment per kWh of capacity.")
    capital_fixed: float = Field(0.0, ge=0, description="Investment in any size above zero: site and connection.")
    life_years: float = Field(20.0, ge=0.1, le=200, description="The years over which the investment is recovered.")
    om_per_kw_year: float = Field(0.0, ge=0, description="Fixed operation and maintenance per kW and year.")
    om_per_kwh_year: float = Field(0.0, ge=0, description="Fixed operation and maintenance per kWh and year.")
    om_per_kw_hour: float = Field(0.0, ge=0, description="Variable O&M per kW of rating and hour of operation.")
    om_per_kwh_delivered: float = Field(0.0, ge=0, description="Variable O&M per kWh discharged or generated.")
    replacement_per_kw: float = Field(0.0, ge=0, description="The price of one replacement, per kW.")
    replacement_per_kwh: float | None = Field(
        None, ge=0, description="The price of one replacement, per kWh. Default: `capital_per_kwh`."
    )
    replacement_at_years: tuple[Annotated[float, Field(gt=0)], ...] = Field(
        (), description="The ages at which parts are replaced. Default: whenever `ageing` wears the cells out."
    )
    life_running_hours: float | None = Field(
        None, ge=100, description="A generator is bought again after running this long, if `life_years` is not sooner."
    )
    incentive_share: float = Field(0.0, ge=0, le=1, description="The share of the first investment that a grant pays.")
    incentive_per_kwh_delivered: float = Field(0.0, ge=0, description="Earned for each kWh discharged or generated.")
    incentive_years: int = Field(10, ge=1, description="For how many years that is earned.")
    salvage_share: float = Field(
        0.0, ge=-1, le=1, description="The share of the investment that its end of life returns. Negative for disposal."
    )


class Ageing(Spec):
    """How a battery's cells wear. Time and cycles each use up a share of their life, and the shares add."""

    calendar_life_years: float | None = Field(
        None, ge=0.1, description="The cells' life when never cycled. Default: time does not age them."
    )
    cycle_life: float | None = Field(
        None, ge=1, description="The cycles of `cycle_depth` that end their life. Default: cycles do not age them."
    )
    cycle_depth: float = Field(0.8, gt=0, le=1, description="The swing of state of charge that `cycle_life` is for.")
    depth_exponent: float = Field(1.0, gt=0, le=5, description="A cycle's wear grows with its depth to this power.")
    end_of_life_capacity: float = Field(
        1.0, gt=0, le=1, description="The share of capacity left when worn out. Below 1, it fades during a run."
    )

    @model_validator(mode="after")
    def _something_ages(self) -> Self:
        if self.calendar_life_years is None and self.cycle_life is None:
            raise ValueError("nothing ages the cells. Give calendar_life_years, cycle_life or both")
        return self


class Asset(Spec):
    """The base of a device that can be bought."""

    rating_key: ClassVar[str] = "rated_kw"  # what prices per kW apply to
    # Keys of `costs` that do not apply to it, each with what to use instead.
    foreign_costs: ClassVar[Mapping[str, str]] = dict.fromkeys(_PER_KWH_OF_CAPACITY, _NO_CAPACITY) | _NO_ENGINE

    costs: Costs | None = Field(None, description="The prices of owning it. Without any, that costs nothing.")

    @property
    def priced_kw(self) -> float:
        return float(vars(self)[self.rating_key])

    @property
    def priced_kwh(self) -> float:
        return 0.0

    @model_validator(mode="after")
    def _costs_apply(self) -> Self:
        for key, remedy in self.foreign_costs.items():
            if getattr(self.costs, key, None):
                raise ValueError(f"costs.{key} {remedy}")
        return self


class Reinforcement(Asset):
    """A change to the network that is bought. It counts as 1 kW, so that fixed prices apply to it."""

    @property
    def priced_kw(self) -> float:
        return 1.0


class PricedGenerator(Asset):
    """The base of a generator. Its running costs are keys of its own, since they steer its dispatch."""

    rating_key: ClassVar[str] = "p_max_kw"
    foreign_costs: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(_PER_KWH_OF_CAPACITY, _NO_CAPACITY),
        "om_per_kw_hour": "is a running cost. Add it to the generator's cost_per_h",
        "om_per_kwh_delivered": "is a running cost. Add it to the generator's cost_per_kwh",
    }


class Priced(Asset):
    """The base of a device whose prices may come from a preset."""

    technologies: ClassVar[Mapping[str, Technology]] = GENERATION_TECHNOLOGIES

    technology: str | None = Field(None, description="A preset of prices and properties. Keys given here win.")

    @field_validator("technology")
    @classmethod
    def _known_technology(cls, name: str | None) -> str | None:
        return None if name is None else known(name, cls.technologies, "technology")

    @model_validator(mode="after")
    def _apply_technology(self) -> Self:
        # The preset's values stay "unset", so that a copy with another technology does not inherit them.
        if self.technology is not None:
            preset = self.technologies[self.technology]
            vars(self).update({key: v for key, v in preset.properties.items() if key not in self.model_fields_set})
            costs = dict(preset.costs)
            if getattr(self, "ageing", None):  # wear then says when the cells are replaced
                costs.pop("replacement_at_years", None)
            vars(self)["costs"] = _over(Costs, costs, self.costs)
        return self


class PricedStorage(Priced):
    """The base of a battery. Prices per kWh apply to its `energy_kwh`."""

    rating_key: ClassVar[str] = "power_kw"
    foreign_costs: ClassVar[Mapping[str, str]] = _NO_ENGINE
    technologies: ClassVar[Mapping[str, Technology]] = STORAGE_TECHNOLOGIES

    ageing: Ageing | None = Field(None, description="How its cells wear. Without it they last `costs.life_years`.")

    @property
    def priced_kwh(self) -> float:
        return float(vars(self)["energy_kwh"])

    def faded(self, share: float) -> Self:
        """A copy that has this share of the capacity throughout a run."""
        ageing = self.ageing and self.ageing.model_copy(update={"end_of_life_capacity": 1.0})
        return self.model_copy(update={"energy_kwh": self.priced_kwh * share, "ageing": ageing})


class Degrading(Spec):
    """The base of a plant whose output falls with its age."""

    degradation_per_year: float = Field(
        0.0, ge=0, le=0.2, description="The share of output lost with each year of age, such as 0.005."
    )
    age_years: float = Field(0.0, ge=0, le=200, description="Its age for that, which stays the same during a run.")

    @property
    def output_share(self) -> float:
        return float((1 - self.degradation_per_year) ** self.age_years)


def _over(kind: type[_Entry], preset: Mapping[str, Any], given: _Entry | None) -> _Entry:
    """The keys of `given` laid over a preset's."""
    own = {} if given is None else {key: getattr(given, key) for key in given.model_fields_set}
    return kind.model_construct(set(own), **{**preset, **own})
