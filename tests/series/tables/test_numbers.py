import numpy as np
import pytest

from cosim.errors import InputError
from cosim.series.tables.units import parse_unit


def column(cells, delimiter="\t", name="value"):
    return [f"time{delimiter}{name}", *(f"2023-01-01 {h:02}:00{delimiter}{cell}" for h, cell in enumerate(cells))]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "-2", ",25"], [1.5, -2, 0.25]),
        (["1.234,5", "1.234", "12,5"], [1234.5, 1234, 12.5]),
        (["1,234.5", "1,234", "12.5"], [1234.5, 1234, 12.5]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["950", "1,200", "1,234"], [950, 1200, 1234]),
        (["950", "1.200", "1.234"], [950, 1200, 1234]),
        (["1.234", "2.5e-1", "5.94E-05"], [1.234, 0.25, 5.94e-5]),
        (["5,94E-05", "1,5"], [5.94e-5, 1.5]),
        (["1 234,5", "1\u00a0234", "1\u202f234"], [1234.5, 1234, 1234]),
        (["1'234.5", "12,34,567.5"], [1234.5, 1234567.5]),
        (["\u22121.5", "2.5-", "(3.5)", "+4.5", "-$5.5"], [-1.5, -2.5, -3.5, 4.5, -5.5]),
        (["1", "-", "N/A", "Null", "#N/A", "n/e", "NaN", "", "#DIV/0!", "2"], [1, *[np.nan] * 8, 2]),
    ],
)
def test_spellings_of_numbers(read, cells, values):
    np.testing.assert_array_equal(read(column(cells)), values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "3,5"], "line 4: '3,5'.*decimal mark"),
        (["1,5"] * 12 + ["1.234"], "line 14: '1.234'.*far above"),
        (["1.5", "1.2.3", "2"], "line 3: '1.2.3'.*not a number"),
        (["1.5", "about 2", "2"], "line 3.*`missing`"),
        (["1.5", "<0.1", "2"], "line 3.*not a number"),
        (["1.5", "inf", "2"], "line 3.*not a finite number"),
        (["1.5", "1e999", "2"], "line 3.*not a finite number"),
        (["900 W", "1.5 kW"], "line 3.*is not in W"),
        (["1.5", "2.5", "3 MW"], "line 4.*unit"),
        (["1.5", "-9999", "2"], r"line 3: -9999 looks like a code.*`missing` to \[-9999\]"),
    ],
)
def test_doubtful_numbers_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(column(cells))


@pytest.mark.parametrize(
    ("delimiter", "cell", "other"), [("\t", "1,234", ","), (",", '"1,234"', ","), (";", "1.234", ".")]
)
def test_three_decimals_or_thousands_is_left_to_the_user(read, delimiter, cell, other):
    lines = column([cell] * 3, delimiter)
    with pytest.raises(InputError, match="`decimal`"):
        read(lines)
    assert set(read(lines, decimal=other)) == {1.234}
    assert set(read(lines, decimal=",.".replace(other, ""))) == {1234}


def test_other_columns_decide_the_decimal_mark(read):
    assert set(read(column(["1.234;0,5"] * 3, ";", "a;b"), column="a")) == {1234}


def test_american_stamps_decide_the_decimal_mark(read):
    assert list(read(["time,MW", '01/13/2023 00:00,"38,101"', '01/13/2023 01:00,"38,102"'])) == [38101, 38102]


def test_codes_for_missing_values(read):
    lines = column(["1.5", "-9999", "bad", "2"])
    np.testing.assert_array_equal(read(lines, missing=[-9999, "BAD"]), [1.5, np.nan, np.nan, 2])
    assert list(read(column(["1.5", "-9999"]), missing=[])) == [1.5, -9999]
    assert list(read(column(["-800", "-999", "700"]))) == [-800, -999, 700]


@pytest.mark.parametrize(
    ("text", "base", "factor"),
    [
        ("W", "kW", 0.001),
        ("KW", "kW", 1),
        ("MW", "kW", 1000),
        ("Wh", "kW", 0.004),
        ("kWh", "kW", 4),
        ("MWh", "kW", 4000),
        ("kWh/h", "kW", 1),
        ("kWh/day", "kW", 1 / 24),
        ("MVAr", "kvar", 1000),
        ("kvarh", "kvar", 4),
        ("EUR/MWh", "per kWh", 0.001),
        ("$/kWh", "per kWh", 1),
        ("per MWh", "per kWh", 0.001),
        ("ct/kWh", "per kWh", 0.01),
        ("p/kWh", "per kWh", 0.01),
        ("c€/kWh", "per kWh", 0.01),
        ("EURct/kWh", "per kWh", 0.01),
        ("USc/kWh", "per kWh", 0.01),
        ("GBp/kWh", "per kWh", 0.01),
        ("GBP/kWh", "per kWh", 1),
        ("AU$/MWh", "per kWh", 0.001),
        ("%", "p.u.", 0.01),
        ("kWh/kWp", "p.u.", 4),
        ("°C", "degC", 1),
    ],
)
def test_factors_for_a_quarter_hour(text, base, factor):
    unit = parse_unit(text)
    assert (unit.base, unit.factor(900)) == (base, pytest.approx(factor))
    assert parse_unit(unit.symbol) == unit


@pytest.mark.parametrize("text", ["mW", "kW/m3", "t/MWh", "EUR/MW", "k€/MWh", "M$/GWh", "horsepower", ""])
def test_an_unknown_unit_is_refused(text):
    with pytest.raises(InputError, match="not a known unit"):
        parse_unit(text)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Load [MW] - Bulgaria (BG)", "MW"),
        ("load_kw", "kW"),
        ("LoadMW", "MW"),
        ("Energy\uff08kWh\uff09", "kWh"),
        ("実績(万kW)", None),
        ("Power in W", "W"),
        ("Leistung / kW", "kW"),
        ("Energy (kilowatt-hours)", "kWh"),
        ("price_eur_per_mwh", "eur/MWh"),
        ("price_eur_mwh", "eur/MWh"),
        ("price_per_kwh", "1/kWh"),
        ("Price ($/MWh)", "$/MWh"),
        ("Price (kWh)", "1/kWh"),
        ("price_ct_kwh", "ct/kWh"),
        ("Price per kWh (p)", "p/kWh"),
        ("Spotpreis/MWh", "1/MWh"),
        ("Price (MEUR/MWh)", None),
        ("Price (0.01 EUR/kWh)", None),
        ("Load (kW x 1000)", None),
        ("Energy (10^3 kWh)", None),
        ("PV 5 kW", None),
        ("PV 5 kW output (W)", "W"),
        ("Current (A)", "A"),
        ("Richmond VA", None),
        ("GHI (kW/m2)", "kW/m2"),
        ("load", None),
    ],
)
def test_the_unit_in_a_name(read, name, unit):
    assert read(column([2, 1], name=name)).attrs["unit"] == unit


def test_the_given_unit_wins_with_a_warning(read):
    series = read(column([2, 1], name="Load [MW]"), unit="kW")
    assert (list(series), series.attrs["unit"]) == ([2, 1], "kW")
    assert series.attrs["warnings"] == ["The file gives 'Load [MW]' in MW, but `unit` says kW."]
