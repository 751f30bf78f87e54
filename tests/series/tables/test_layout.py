import numpy as np
import pytest

from cosim.errors import InputError

ROWS = [f"2023-01-01 {hour:02}:00,{hour}.5" for hour in range(8)]
VALUES = [hour + 0.5 for hour in range(8)]


@pytest.mark.parametrize(
    "lines",
    [
        ["Report 2023", "", "time,Load [kW]", *ROWS],
        ["2023-05-01", "time,Load [kW]", *ROWS],
        ["Meter,12345", "From,2023-01-01", "To,2023-01-02", "time,Load [kW]", *ROWS],
        ['# a 5" screen,"of notes', "time,Load [kW]", "# checked", *ROWS[:4], "# 2023-01-01 03:30,9", *ROWS[4:]],
        ["# time,Load [kW]", *ROWS],
        ["time,Load", ",kW", *ROWS],
        ["time,Load", "-,(kW)", *ROWS],
        ['time,"Load', '[kW]"', *ROWS],
        ["time,Load [kW]", "-----,-----", *ROWS],
        ["time,Load [kW]", ",-", *ROWS],
        ["time,Load [kW]", "", "Total,32", *ROWS],
        ["time,Load [kW]", *ROWS[:4], "Subtotal,8", ",", *ROWS[4:], "Summe,32", ",32", "Source: a meter, 2023"],
        ["time,Load [kW]", *ROWS[:4], "time,Load [kW]", *ROWS[4:]],
        ["time,Load [kW]", *ROWS, "", "2024-05-01 12:33"],
        [",,,", ",  TIME , load  [kW] ,", *(f",{row}," for row in ROWS)],
        ['"time,Load [kW]"', *(f'"{row}"' for row in ROWS)],
    ],
)
def test_the_table_is_found_among_other_rows(read, lines):
    series = read(lines, column="Load")
    assert (list(series), series.attrs["unit"]) == (VALUES, "kW")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*ROWS[:4], "yesterday,4.5", *ROWS[5:]], "line 6: 'yesterday' is not a date"),
        ([*ROWS[:4], ",4.5", *ROWS[5:]], "line 6: '' is not a date"),
        (["2O23-01-01 00:00,0.5", *ROWS[1:]], "line 2: '2O23-01-01 00:00' is not a date"),
        ([",0.5", *ROWS[1:]], "line 2: '' is not a date"),
        ([*ROWS, "2023-01-01 08:0"], "line 10: '2023-01-01 08:0' is not a date"),
        ([*ROWS[:4], "2023-01-01 04:00;4.5", *ROWS[5:]], "line 6"),
        ([*ROWS[:4], "2023-01-01 04:00,4,5", *ROWS[5:]], "line 6: this row has more cells"),
        ([row.replace(".", ",") for row in ROWS], "line 2: this row has more cells"),
        ([*ROWS[:4], '2023-01-01 04:00,"4.5', *ROWS[5:]], "line 6: a quotation mark is not closed"),
        ([*ROWS[:4], "", "time,price", *ROWS[4:]], "several tables.*'load', 'price'"),
        ([], "no table"),
    ],
)
def test_a_damaged_row_is_refused_with_its_line(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(["time,load", *lines])


@pytest.mark.parametrize("note", ['"a,b"', ' "a,b" ', '""', '"5"" wide"', '5" wide', '"two\nlines"'])
def test_quotation_marks_keep_a_cell_whole(read, note):
    lines = ['"time","Notiz","Wärme"', *(f'"2023-01-01 0{hour}:00",{note},"{hour},5"' for hour in range(8))]
    assert list(read(lines)) == VALUES


def test_a_split_number_cannot_hide_in_an_empty_last_column(read):
    rows = [f"{row}," for row in ROWS]
    with pytest.raises(InputError, match="line 10: this row has more cells"):
        read(["time,load,notes", *rows, "2023-01-01 08:00,1,234.5,"], column="load")


def test_columns_are_chosen_by_name_and_never_by_luck(read):
    lines = ["time,Load [kW],Load [MW],PV,PV", *(f"{row},7,8,9" for row in ROWS)]
    assert list(read(lines, column=" load [KW]")) == VALUES
    assert set(read(lines, column="PV #2")) == {9}
    for column, message in [
        (None, "Set `column` to one of 'Load"),
        ("Load", "several columns are called"),
        ("PV", "PV #1, PV #2"),
        ("Load [GW]", "no column"),
        ("xyz", r"Choose from: Load \[MW\], Load \[kW\], PV #1, PV #2\.$"),
        ("time", "holds the time"),
    ]:
        with pytest.raises(InputError, match=message):
            read(lines, column=column)


def test_a_column_is_found_without_the_remark_after_its_unit(read):
    lines = ["time,Load [MW] - North,Load with pumps [MW] - North,PV [MW] A,PV [MW] B", *(f"{r},7,8,9" for r in ROWS)]
    assert list(read(lines, column="load")) == VALUES
    with pytest.raises(InputError, match="several columns are called"):
        read(lines, column="PV")


@pytest.mark.parametrize("name", ["data", "T", "Real-Time Load", "Min", "Day"])
@pytest.mark.parametrize("base", [2, 30_000])
def test_values_are_not_taken_for_time_by_their_name(read, name, base):
    values = [base + hour * 5 % 8 for hour in range(8)]
    lines = [f"2023-01-01 {hour:02}:00,{value}" for hour, value in enumerate(values)]
    assert list(read([f"time,{name}", *lines])) == values


def test_a_table_gives_every_column_of_values(read_table, write):
    frame = read_table(write(["time,0,status,7,spare", *(f"{row},ok,2," for row in ROWS)]))
    assert list(frame) == ["0", "7", "spare"]
    assert (list(frame["0"]), set(frame["7"])) == (VALUES, {2})
    assert frame["spare"].isna().all()


def test_several_series_in_one_column_need_where(read):
    lines = ["time,load,meter", *(f"{row},A" for row in ROWS), *(f"{row}1,B" for row in ROWS)]
    with pytest.raises(InputError, match=r"`where: \{'meter': 'A'\}`"):
        read(lines)
    with pytest.raises(InputError, match="no row has 'C'"):
        read(lines, where={"meter": "C"})
    assert list(read(lines, where={"meter": "A"})) == VALUES


@pytest.mark.parametrize(
    ("count", "step_s", "last"),
    [
        (8760, 3600, "2001-12-31 23:00:00"),
        (8784, 3600, "2004-12-31 23:00:00"),
        (17520, 1800, "2001-12-31 23:30:00"),
        (35040, 900, "2001-12-31 23:45:00"),
    ],
)
def test_the_length_of_a_bare_list_gives_its_step(read, count, step_s, last):
    series = read([f"{n % 97}.25" for n in range(count)])
    assert list(series) == [n % 97 + 0.25 for n in range(count)]
    assert (series.attrs["step_s"], str(series.index[-1]), series.attrs["dated"]) == (step_s, last, False)


@pytest.mark.parametrize(
    ("head", "row", "foot"),
    [
        (["Exported Data (8760)"], "{value}.5", []),
        (["2023", "Last"], "{value},5", []),
        (["Hour,Load"], "{number},{value}.5", ["Total,99"]),
        ([], "{number},{value}.5", []),
        (["Month,Hour,Load"], "1,{number},{value}.5", []),
        (["Nr;Last"], "{number};{value},5", []),
    ],
)
def test_a_list_may_have_a_title_a_count_and_a_total(read, head, row, foot):
    lines = [row.format(number=n + 1, value=n % 7) for n in range(8760)]
    assert list(read([*head, *lines, *foot])) == [n % 7 + 0.5 for n in range(8760)]


@pytest.mark.parametrize(("name", "each", "step_s"), [("hour", 1, 3600), ("time_h", 0.25, 900), ("Time [s]", 60, 60)])
def test_a_count_of_hours_or_seconds_gives_the_step(read, name, each, step_s):
    assert read([f"{name},kW", *(f"{n * each},1.5" for n in range(168))]).attrs["step_s"] == step_s


def test_series_side_by_side_need_their_time_column(read):
    lines = ["time,a,time,b", *(f"{row},{row.replace('2023', '2024')}" for row in ROWS)]
    with pytest.raises(InputError, match=r"`time_column` .*: 'time #2'"):
        read(lines, column="b")
    assert read(lines, column="b", time_column="time #2").index[0].year == 2024


def test_an_empty_line_in_a_list_is_a_gap_only_if_the_year_needs_it(read):
    assert not read(["1.5"] * 100 + [""] + ["1.5"] * 8660).isna().any()
    assert list(np.flatnonzero(read(["1.5"] * 100 + [""] + ["1.5"] * 8659).isna())) == [100]
    with pytest.raises(InputError, match="line 3: an empty line"):
        read(["1", "2", "", "3", "4"], step="1h")


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["1.5"] * 8759, {}, "8,759 values do not make a year.*`step`"),
        (["3,5", "7,25", "2,5"], {"step": "1h"}, "one number or two.*`decimal`"),
        (["n,load", "0,1.5", "1,1.5", "2,2.5", "4,1.5", "5,1.5"], {"step": "1h"}, "line 5: the rows are not numbered"),
        (["when,load", *(f"W27-{n}-00,1.5" for n in range(9))], {"step": "1h"}, "seems to hold dates"),
        (["hour,load", *(f"{n},1.5" for n in range(17520))], {}, "numbered 3600 s apart.*`step`"),
        (["load", "1.5", "2.5", "oops", "1.5"], {"step": "1h"}, "line 4: 'oops' is not a number"),
    ],
)
def test_a_doubtful_list_is_refused(read, lines, options, message):
    with pytest.raises(InputError, match=message):
        read(lines, **options)


@pytest.mark.parametrize(
    "names",
    [
        [f"{n / 2}" for n in range(48)],
        [f"{n // 2:02}:{n % 2 * 30:02}" for n in range(48)],
        [f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)],
        [f"{n // 2}:{n % 2 * 30:02}" for n in range(1, 49)],
        [f"{n:02}:00 - {n + 1:02}:00" for n in range(24)],
        [f"{(n - 1) % 12 + 1}:00 {'AM' if n < 12 else 'PM'}" for n in range(24)],
        [f"HE{n}" for n in range(1, 25)],
        [f"Hour {n}" for n in range(24)],
        [f"{n}" for n in range(1, 25)],
        [f"{n}" for n in range(1, 97)],
    ],
    ids=lambda names: f"{names[0]} to {names[-1]}",
)
def test_one_row_a_day(read, names):
    values = np.arange(3.0 * len(names)).reshape(3, -1) % 17
    rows = [f"77,{13 + day}/01/2023,{','.join(map(str, row))},{row.sum()}" for day, row in enumerate(values)]
    series = read([f"Customer,Date,{','.join(names)},Total", *rows])
    assert list(series) == list(values.ravel())
    assert (str(series.index[0]), series.attrs["step_s"]) == ("2023-01-13 00:00:00", 86400 // len(names))


def test_one_row_a_day_with_a_column_for_hour_25(read):
    rows = [f"2023-10-{day},{','.join(['1.5'] * 24)},{last}" for day, last in [(28, ""), (29, "9"), (30, "")]]
    series = read([f"date,{','.join(f'H{n}' for n in range(1, 26))}", *rows], timezone="Europe/Madrid")
    assert (len(series), series.isna().sum(), str(series.idxmax())) == (73, 0, "2023-10-29 23:00:00+01:00")
