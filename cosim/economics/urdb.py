"""Reads a rate of the US Utility Rate Database into the keys with which a tariff is written by hand.

It takes the answer of the database's API, in versions 3 to 8, and an entry of its bulk download, whose keys are in
camel case. Where the database leaves a rule open, it follows NREL's SAM.
"""

import calendar
import functools
import hashlib
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from cosim.economics.tariff_keys import Period, TariffKeys

Entry = dict[str, Any]

_SPELLINGS = {"strux": "structure", "sched": "schedule"}  # of the bulk download
_ENERGY_UNITS = {"kwh": "", "kwhdaily": "_per_day", "kwh/kw": "_per_kw", "kwh/kwdaily": "_per_kw_day"}
_KW_OF = {"kw": 1.0, "kva": 1.0, "hp": 0.7457}
_A_MONTH = {"$/month": 1.0, "$/day": 365 / 12, "$/year": 1 / 12}
_METERING = {
    "netmetering": "net_metering",
    "netbillinginstantaneous": "net_billing",
    "netbillinghourly": "net_billing",
    "buyallsellall": "net_billing",
}
_NO_LIMIT = 1e30
_NOT_APPLIED = {
    "coincidentratestructure": "the charge on demand at the time of the system's peak",
    "demandreactivepowercharge": "the charge on reactive power",
    "fueladjustmentsmonthly": "the monthly fuel adjustments",
    "fixedchargeeaaddl": "the fixed charge for more meters",
}
_IN_WORDS = ("energyattrs", "demandattrs", "fixedattrs", "energykeyvals", "demandkeyvals", "fixedkeyvals")
# A key in the scenario replaces the file's keys of the same kind.
_REPLACES = {
    "price_per_kwh": "tariff",
    "tiers": "tariff",
    "demand_charge_per_kw": "demand_charges",
}


@dataclass(frozen=True)
class UrdbRate:
    name: str
    keys: Mapping[str, Any]  # checked, and only those that the file gives
    not_applied: tuple[str, ...]
    assumed: Mapping[str, str]  # by the key that it concerns, how something open was read
    digest: str

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def keys_beside(self, given: Collection[str]) -> dict[str, Any]:
        """The file's keys that hold beside those that the scenario gives."""
        replaced = {*given, *(_REPLACES.get(key) for key in given)}
        keys = {key: value for key, value in self.keys.items() if key not in replaced}
        if "export_price_per_kwh" in given:
            if "metering" in self.assumed:
                keys.pop("metering", None)
            if "tariff" in keys:
                keys["tariff"] = list(map(_without_export_price, keys["tariff"]))
        return keys


def _without_export_price(period: Period) -> Period:
    none = {"export_price_per_kwh": None}
    return period.model_copy(update=none | {"tiers": [tier.model_copy(update=none) for tier in period.tiers]})


def read_urdb(source: str | Mapping[str, Any]) -> UrdbRate:
    """From a file's path, or from its content. Raises ValueError with the place and the remedy."""
    if isinstance(source, Mapping):
        return _read(json.dumps(source, default=_plain).encode(), "the rate")
    try:
        return _read(Path(source).read_bytes(), Path(source).name)
    except OSError as error:
        raise ValueError(f"{source} cannot be read: {error.strerror}. Give the path of the rate's JSON file") from None


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


@functools.lru_cache(maxsize=32)
def _read(content: bytes, called: str) -> UrdbRate:
    try:
        try:
            data = json.loads(content)
        except UnicodeDecodeError:
            data = json.loads(content.decode("cp1252", "replace"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{called} is not JSON: {error}. Download the rate again, in the format JSON") from None
    try:
        reader = _Reader(_the_rate(data))
        given = reader.keys()
        checked = TariffKeys.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        place, problem = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
        raise ValueError(f"{called} gives a tariff that is not valid, at {place}: {problem}") from None
    except ValueError as error:
        raise ValueError(f"in {called}, {error}") from None
    keys = {key: getattr(checked, key) for key in given}
    return UrdbRate(
        reader.name or called, keys, tuple(reader.left_out), reader.assumed, hashlib.sha256(content).hexdigest()
    )


def _the_rate(data: Any) -> Entry:
    if isinstance(data, dict) and "error" in data:
        raise ValueError(f"the database's answer is an error: {data['error']}. Download the rate again")
    rates = data.get("items", [data]) if isinstance(data, dict) else data
    if not isinstance(rates, list) or len(rates) != 1 or not isinstance(rates[0], dict):
        count = sum(isinstance(rate, dict) for rate in rates) if isinstance(rates, list) else 0
        raise ValueError(f"there are {count} rates. Keep one: ask the database for it by its label, with getpage")
    rate = {}
    for key, value in rates[0].items():
        name = key.lower()
        ending = next((short for short in _SPELLINGS if name.endswith(short)), "")
        if value not in (None, "", []):
            rate[name.removesuffix(ending) + _SPELLINGS.get(ending, "")] = value
    if not any(key in rate for key in ("energyratestructure", "demandratestructure", "flatdemandstructure")):
        raise ValueError("there is no energyratestructure and no demand charge. Download the rate with detail=full")
    return rate


def _number(value: Any, place: str) -> float:
    try:
        if not isinstance(value, bool) and not math.isnan(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{place} is {value!r}. Give a number")


def _word(value: Any) -> str:
    return str(value).lower().replace(" ", "")


def _has_amount(value: Any) -> bool:
    if isinstance(value, dict):
        return any(_has_amount(item) for key, item in value.items() if key not in ("max", "unit"))
    return any(map(_has_amount, value)) if isinstance(value, list) else bool(value) and value != "0"


class _Reader:
    def __init__(self, rate: Entry) -> None:
        self._rate = rate
        names = (rate.get(key) for key in ("utility", "utilityname", "name", "ratename"))
        self.name = ": ".join(str(name) for name in names if name)
        self.left_out = [f"{what} ({key})" for key, what in _NOT_APPLIED.items() if _has_amount(rate.get(key))]
        for key in _IN_WORDS:
            entries = rate.get(key, [])
            for entry in entries if isinstance(entries, list) else [entries]:
                pairs = entry.items() if isinstance(entry, dict) else [(key, entry)]
                pairs = [(entry["key"], entry.get("val"))] if isinstance(entry, dict) and "key" in entry else pairs
                self.left_out += [f"'{name}: {value}'" for name, value in pairs]
        self.assumed: dict[str, str] = {}

    def keys(self) -> Entry:
        keys = {"tariff": list(self._periods()), "demand_charges": self._demand_charges(), **self._monthly_charges()}
        if (minutes := self._number("demandwindow")) >= 1 and not 24 * 60 % minutes:
            keys["demand_interval"] = f"{minutes:g}min"
        elif minutes:
            self.left_out.append(f"a demandwindow of {minutes:g} minutes, which does not divide a day")
        return {key: value for key, value in keys.items() if value} | {"metering": self._metering()}

    def _number(self, key: str) -> float:
        return _number(self._rate.get(key, 0), key)

    def _assume(self, key: str, text: str) -> None:
        if text not in self.assumed.get(key, ""):
            self.assumed[key] = f"{self.assumed[key]}. {text}" if key in self.assumed else text

    def _by_month(self, key: str) -> list[float]:
        values = self._rate.get(key, [0] * 12)
        if not isinstance(values, list) or len(values) != 12:
            raise ValueError(f"{key} is not a list of 12. Give one value for each month")
        return [_number(int(value or 0) if value in (None, True, False) else value, key) for value in values]

    def _structure(self, key: str) -> list[list[Entry]]:
        """For each period, its tiers. Each has its `price`, with the adjustment, and its `max`."""
        periods, given = [], self._rate.get(key, [])
        for number, period in enumerate(given if isinstance(given, list) else [None]):
            tiers = next(iter(period.values()), None) if isinstance(period, dict) else period
            if not isinstance(tiers, list) or not all(isinstance(tier, dict) for tier in tiers):
                raise ValueError(f'{key}[{number}] is not a list of tiers. Write it as [{{"rate": 0.1}}]')
            read = []
            for place, tier in enumerate(tiers or [Entry()]):
                where = f"{key}[{number}][{place}]"
                own = {name.lower(): value for name, value in tier.items() if value not in (None, "")}
                own |= {
                    name: _number(own[name], f"{where}.{name}")
                    for name in ("rate", "adj", "max", "sell")
                    if name in own
                }
                if key == "energyratestructure" and tier and not {"rate", "adj"} & own.keys():
                    self._assume("tariff", f"{where} has no rate, and is taken as free")
                limit = own["max"] if own.get("max", _NO_LIMIT) < _NO_LIMIT else math.inf
                read.append(own | {"price": own.get("rate", 0.0) + own.get("adj", 0.0), "max": limit, "place": where})
            periods.append(read)
        return periods

    def _open_ended(self, tiers: list[Entry], key: str) -> list[Entry]:
        """The tiers up to the first that has no limit. The last never has one."""
        limits = [[name for name in tier if name.startswith("up_to")] for tier in tiers]
        last = next((place for place, own in enumerate(limits) if not own), len(tiers) - 1)
        if limits[last]:
            self._assume(key, "The last tier has a limit. Its price is taken to hold beyond that too")
        if last < len(tiers) - 1:
            self.left_out.append(f"the tiers after one that has no max, in {key.replace('tariff', 'energy')}")
        return [*tiers[:last], {name: value for name, value in tiers[last].items() if name not in limits[last]}]

    def _windows(self, kind: str, periods: int) -> dict[int, Entry]:
        """For each period that is used, its times."""
        months: dict[tuple[int, str, tuple[str, ...]], list[int]] = defaultdict(list)
        for month, by_day in enumerate(
            zip(*(self._schedule(kind, days, periods) for days in ("weekday", "weekend")), strict=True), 1
        ):
            for period in sorted({*by_day[0], *by_day[1]}):
                weekdays, weekend = (_spans(hours, period) for hours in by_day)
                for days, spans in (
                    {"": weekdays}.items() if weekdays == weekend else (("weekdays", weekdays), ("weekend", weekend))
                ):
                    if spans:
                        months[period, days, spans].append(month)
        windows: dict[int, list[Entry]] = defaultdict(list)
        for (period, days, spans), own in sorted(months.items()):
            window = {"hours": [] if spans == ("0-24",) else list(spans), "weekdays": [days] if days else []}
            windows[period].append(window | {"months": own if len(own) < 12 else []})
        return {period: first | {"also": others} for period, (first, *others) in windows.items()}

    def _schedule(self, kind: str, days: str, periods: int) -> list[list[int]]:
        key = f"{kind}{days}schedule"
        table = self._rate.get(key, [[0] * 24] * 12 if periods == 1 else None)
        if not (isinstance(table, list) and [len(row) if isinstance(row, list) else 0 for row in table] == [24] * 12):
            raise ValueError(f"{key} is missing, or is not 12 rows of 24. Give the period of each hour in each month")
        return [[_period(value, key, periods) for value in row] for row in table]

    def _periods(self) -> Iterator[Entry]:
        if structure := self._structure("energyratestructure"):
            for period, times in self._windows("energy", len(structure)).items():
                yield times | {"tiers": self._open_ended(list(_energy_tiers(structure[period])), "tariff")}

    def _demand_tiers(self, tiers: list[Entry], unit_key: str, month: int = 0) -> list[Entry]:
        read = []
        for tier in tiers:
            given = tier.get("unit") or self._rate.get(unit_key) or self._rate.get("demandunits", "kW")
            unit = _word(given).removesuffix("daily")
            if unit not in _KW_OF:
                raise ValueError(f"{tier['place']} is in {given}. Give it in kW, kVA or hp")
            if unit == "kva" and tier["price"]:
                self._assume(
                    "demand_charges", "Demand in kVA is billed as kW, which is too low unless the power factor is 1"
                )
            days = 1 if unit == _word(given) else calendar.monthrange(2001, month)[1] if month else 365 / 12
            limit = {"up_to_kw": tier["max"] * _KW_OF[unit]} if tier["max"] < math.inf else {}
            read.append({"rate_per_kw": tier["price"] * days / _KW_OF[unit], **limit})
        return self._open_ended(read, "demand_charges")

    def _demand_charges(self) -> list[Entry]:
        flat, timed = self._structure("flatdemandstructure"), self._structure("demandratestructure")
        if len(flat) > 1 and "flatdemandmonths" not in self._rate:
            raise ValueError("flatdemandmonths is missing. Give the period of flatdemandstructure for each month")
        look_back, months = self._look_back(), defaultdict(list)
        by_month = zip(self._by_month("flatdemandmonths"), self._by_month("demandratchetpercentage"), strict=True)
        for month, (period, percent) in enumerate(by_month, 1):
            own = flat[_period(period, "flatdemandmonths", len(flat))] if flat else []
            tiers = self._demand_tiers(own, "flatdemandunit", month) if own else [{"rate_per_kw": 0.0}]
            ratchet = look_back + [{"share": _share(percent)}] * bool(percent)
            months[json.dumps({"tiers": tiers, "ratchet": ratchet})].append(month)
        charges = [json.loads(text) | {"months": own if len(own) < 12 else []} for text, own in months.items()]
        is_flat = any(map(_costs, charges))
        has_tiers_per_kw = "kwh/kw" in _word(self._rate.get("energyratestructure"))
        charges = [charge for charge in charges if _costs(charge) or (charge["ratchet"] and has_tiers_per_kw)]
        for period, times in self._windows("demand", len(timed)).items() if timed else ():
            charge = times | {"tiers": self._demand_tiers(timed[period], "demandrateunit")}
            charges += [charge | {"ratchet": [] if is_flat else look_back}] * _costs(charge)
        if any(self._by_month("demandratchetpercentage")):
            if is_flat or has_tiers_per_kw:
                self.assumed["ratchet"] = (
                    "demandratchetpercentage is taken as a share of the highest peak of the 11 months before, for "
                    "the demand charge on all hours. SAM leaves it out"
                )
            else:
                self.left_out.append("the ratchet (demandratchetpercentage), since no demand charge is on all hours")
        if look_back and any(charge.get("hours") or charge.get("weekdays") or charge.get("also") for charge in charges):
            which = "only to the demand charge on all hours" if is_flat else "to each demand charge's own peaks"
            self.assumed["look_back"] = f"The look-back is taken to apply {which}"
        return charges

    def _look_back(self) -> list[Entry]:
        if not (percent := self._number("lookbackpercent")):
            return []
        months = [month for month, counts in enumerate(self._by_month("lookbackmonths"), 1) if counts]
        length = round(self._number("lookbackrange"))
        if not (months or length):
            self.left_out.append("the look-back (lookbackpercent), since it names no months and no range")
            return []
        return [{"share": _share(percent), "lookback_months": length or 11, "months": months}]

    def _monthly_charges(self) -> Entry:
        fixed, least = self._number("fixedmonthlycharge"), self._number("minmonthlycharge")
        least_a_year = self._number("annualmincharge")
        if "fixedchargefirstmeter" in self._rate:
            fixed = self._number("fixedchargefirstmeter") * self._a_month("fixedchargeunits")
        if _word(self._rate.get("minchargeunits")) == "$/year":
            least_a_year = self._number("mincharge")
        elif "mincharge" in self._rate:
            least = self._number("mincharge") * self._a_month("minchargeunits")
        return {
            "fixed_charge_per_month": fixed,
            "minimum_charge_per_month": least,
            "minimum_charge_per_year": least_a_year,
        }

    def _a_month(self, key: str) -> float:
        if (unit := _word(self._rate.get(key, "$/month"))) not in _A_MONTH:
            raise ValueError(f"{key} is {self._rate[key]!r}. Give one of {', '.join(_A_MONTH)}")
        return _A_MONTH[unit]

    def _metering(self) -> str:
        if "dgrules" in self._rate:
            if (rules := _word(self._rate["dgrules"])) not in _METERING:
                raise ValueError(f"dgrules is {self._rate['dgrules']!r}. Remove it, and give the grid its `metering`")
            if rules == "buyallsellall":
                self.left_out.append("the second meter of Buy All Sell All: only export earns the sell rate here")
            if rules == "netbillinghourly":
                self.assumed["netting"] = "Import and export are netted in each step, where the rate nets each hour"
            return _METERING[rules]
        if "usenetmetering" in self._rate:
            return "net_metering" if _word(self._rate["usenetmetering"]) in ("true", "1") else "net_billing"
        self.assumed["metering"] = "The rate does not say what export earns. As in SAM, net metering is taken"
        return "net_metering"


def _energy_tiers(tiers: list[Entry]) -> Iterator[Entry]:
    """A tier in kWh per kW that tiers in kWh follow is only their common limit, as in SAM."""
    kinds = []
    for tier in tiers:
        unit = _word(tier["unit"]) if "unit" in tier else "kwh"
        if unit not in _ENERGY_UNITS and tier["max"] < math.inf:
            raise ValueError(f"{tier['place']} is in {tier['unit']}. Give it in kWh, kWh/kW, or one of those daily")
        kinds.append(f"up_to_kwh{_ENERGY_UNITS.get(unit, '')}")
    common: Entry = {}
    sells = any(tier.get("sell") for tier in tiers)
    for tier, kind, following in zip(tiers, kinds, [*tiers[1:], None], strict=True):
        limit = {kind: tier["max"]} if tier["max"] < math.inf else {}
        if "_per_kw" in kind and "_per_kw" in kinds[0]:
            common = {}
            in_kwh = following and "unit" in following and "/kw" not in _word(following["unit"])
            if following and in_kwh and (following is not tiers[-1] or following["max"] < math.inf):
                common = limit
                continue
        export = {"export_price_per_kwh": tier.get("sell", 0.0)} if sells else {}
        yield {"price_per_kwh": tier["price"], **export, **common, **limit}


def _costs(charge: Entry) -> bool:
    return any(tier["rate_per_kw"] for tier in charge["tiers"])


def _share(given: float) -> float:
    """The database has both 0.8 and 80."""
    return given / 100 if given > 1 else given


def _period(value: Any, key: str, periods: int) -> int:
    if (period := _number(value, key)) not in range(periods):
        raise ValueError(f"{key} names period {period:g}, of {periods}. Periods count from 0")
    return int(period)


def _spans(hours: list[int], period: int) -> tuple[str, ...]:
    runs = [list(run) for own, run in itertools.groupby(range(24), hours.__getitem__) if own == period]
    return tuple(f"{run[0]}-{run[-1] + 1}" for run in runs)
