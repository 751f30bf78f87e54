import pandas as pd
import pytest

import cosim
from cosim.series.session_records import read_sessions
from cosim.series.sessions import SessionRecords

COLUMNS = {"arrival": "Start", "departure": "End", "energy": "Energy"}
UNTIDY = """Garage;Start;End;Energy
A;21.01.2023 10:20;21.01.2023 12:20;7,5
A;21.01.2023 09:00;NA;3,7
B;21.01.2023 11:00;21.01.2023 11:00;0,3
B;21.01.2023 12:00;21.01.2023 11:00;1
B;21.01.2023 13:00;21.01.2023 15:00;
B;;21.01.2023 15:00;2
"""


def read(tmp_path, text, **keys):
    (tmp_path / "cars.csv").write_text(text)
    sessions, remarks = read_sessions(SessionRecords(file=tmp_path / "cars.csv", **COLUMNS | keys), "Europe/Oslo")
    times = (pd.to_datetime(column, unit="s").strftime("%m-%d %H:%M").fillna("") for column in sessions[:2])
    return list(zip(*times, sessions.energy_kwh, strict=True)), " ".join(remarks)


def test_odd_rows_are_counted_and_the_file_lies_beside_the_scenario(tmp_path):
    (tmp_path / "cars.csv").write_text(UNTIDY)
    (tmp_path / "site.yaml").write_text(
        "time: {start: 2023-01-21, duration: 1d, timezone: Europe/Oslo}\ncomponents:\n  cars: {type: ev_charging, "
        "power_kw: 7.4, sessions: {file: cars.csv, arrival: Start, departure: End, energy: Energy}}"
    )
    results = cosim.run(tmp_path / "site.yaml")
    assert results.values("cars.p_kw")[8:13] == pytest.approx([0, 3.7, 7.4 * 2 / 3, 7.5 - 7.4 * 2 / 3, 0])
    assert results.summary["cars.undelivered_kwh"] == pytest.approx(0.3)
    (text,) = (str(note) for note in results.notes if note.code == "charging_records")
    for what in ("no departure", "as they begin", "before they begin", "negative energy"):
        assert f"{what}: 1 of 5" in text
    assert "has no arrival" in text
    with pytest.raises(cosim.InputError, match="move_days: 364"):
        cosim.run(cosim.load(tmp_path / "site.yaml", {"time.start": "2024-01-21"}))


@pytest.mark.parametrize(
    ("start", "end", "in_utc", "remark"),
    [
        ("2023-03-25 22:00", "2023-03-26 06:00", ("03-25 21:00", "03-26 04:00"), ""),
        ("2023-03-26 02:30", "2023-03-26 06:00", ("03-26 01:30", "03-26 04:00"), "skips"),
        ("2023-10-29 02:10", "2023-10-29 02:40", ("10-29 00:10", "10-29 00:40"), "repeats"),
        ("2023-10-29 02:40", "2023-10-29 02:10", ("10-29 00:40", "10-29 01:10"), "repeats"),
        ("2023-10-29T02:10+01:00", "2023-10-29T05:00Z", ("10-29 01:10", "10-29 05:00"), ""),
        ("1/2/2023 11:00 PM", "1/13/2023 1:00 AM", ("01-02 22:00", "01-13 00:00"), ""),
        ("1672700400", "1672704000", ("01-02 23:00", "01-03 00:00"), ""),
    ],
)
def test_times_become_instants(tmp_path, start, end, in_utc, remark):
    rows, remarks = read(tmp_path, f"Start,End,Energy\n{start},{end},5\n")
    assert rows == [(*in_utc, 5)]
    assert remark in remarks if remark else not remarks


def test_a_departure_may_be_missing_in_the_first_column(tmp_path):
    lines = ["End,Start,Energy", ",2023-01-02 09:00,1", *["2023-01-02 12:00,2023-01-02 10:00,5"] * 9]
    assert read(tmp_path, "\n".join(lines))[0][:2] == [("01-02 08:00", "", 1), ("01-02 09:00", "01-02 11:00", 5)]


def test_options_choose_rows_zones_units_and_days(tmp_path):
    rows, _ = read(tmp_path, UNTIDY, where={"Garage": "A"}, timezone="UTC", move_days=182)  # into summer time
    assert rows == [("07-22 08:00", "", 3.7), ("07-22 09:20", "07-22 11:20", 7.5)]
    text = "Day,From,Last day,To,Energy (Wh)\n2023-01-02,22:00,2023-01-03,06:00,9000\n"
    rows, _ = read(tmp_path, text, arrival=["Day", "From"], departure=["Last day", "To"])
    assert rows == [("01-02 21:00", "01-03 05:00", 9)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Start,End,Energy\n2023-01-02 10:00,2023-01-02 12:00,9000\n", "Set `unit`"),
        ("Start,End,Energy [kW]\n2023-01-02 10:00,2023-01-02 12:00,9\n", "no energy"),
        ("Start,End,Energy\n2023-01-02,2023-01-03,9\n", "both a date and a time"),
        ("Start,Stop,Energy\n2023-01-02 10:00,2023-01-02 12:00,9\n", "no column 'End'"),
        ("Start,End,Energy\n01/02/2023 10:00,01/02/2023 12:00,9\n", "date_order"),
        (UNTIDY + "B;22.01.2023 13:00;22.01.2023 15:00;1\n", "Correct or remove the row"),
        ("Start,End,Energy\n2023-01-02 12:00,2023-01-02 10:00,9\n", "no row is a whole session"),
    ],
)
def test_what_is_open_to_doubt_is_refused(tmp_path, text, message):
    with pytest.raises(cosim.InputError, match=message):
        read(tmp_path, text)
