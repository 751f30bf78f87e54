import gzip
import io
import pickle
import zipfile

import pytest

from cosim.errors import InputError
from cosim.series.tables import decode, read_series, table

TEXT = "time;Wärme [kW]\n2023-01-01 00:00;1,5\n2023-01-01 01:00;2,5\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert list(read(TEXT.replace("\n", newline).encode(encoding), column="Wärme")) == [1.5, 2.5]


@pytest.mark.parametrize(("name", "encoding"), [("Zużycie", "cp1250"), ("Мощность", "cp1251")])
def test_other_code_pages(read, name, encoding):
    data = TEXT.replace("Wärme [kW]", name).encode(encoding)
    assert read(data, encoding=encoding).name == name
    assert list(read(data, column=name)) == [1.5, 2.5]


def test_a_name_in_another_script_matches_only_itself(read):
    with pytest.raises(InputError, match="no column"):
        read(TEXT.replace("Wärme [kW]", "Мощность"), column="Нагрузка")


@pytest.mark.parametrize("data", [gzip.compress(TEXT.encode()), zipped(a=TEXT)], ids=["gzip", "zip"])
def test_archive_of_one_file(read, data):
    assert list(read(data)) == [1.5, 2.5]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (bytes(range(256)), "not a text file"),
        (pickle.dumps([1.0, 2.0]), "pickle"),
        (b"\xd0\xcf\x11\xe0 workbook", "old or password-protected"),
        (b"<!DOCTYPE html><p>1, 2</p>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12", "LFS"),
        (zipped(a=TEXT, b=TEXT), "2 files"),
        (zipped(a=TEXT)[:60], "damaged"),
        (gzip.compress(TEXT.encode())[:30], "damaged"),
        (b"PAR1 and nothing else", "Parquet"),
        (zipped(mimetype="spreadsheet"), "workbook cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_table_is_named(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_wrong_path_suggests_the_file_beside_it(write):
    path = write(TEXT)
    with pytest.raises(InputError, match=r"Did you mean 'series\.csv'"):
        read_series(path.with_name("serie.csv"))
    with pytest.raises(InputError, match="not a file"):
        read_series(path.parent)


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode()), lambda text: zipped(a=text)])
def test_the_size_limit_holds_for_the_unpacked_contents(read, monkeypatch, pack):
    monkeypatch.setattr(decode, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read(pack(TEXT * 100))


def test_too_many_rows_columns_or_steps_are_refused(read, monkeypatch):
    with pytest.raises(InputError, match="columns are over the limit"):
        read([",".join(["1.5"] * 30_000)] * 2)
    with pytest.raises(InputError, match=r"line 4: the stamps span .* over the limit"):
        read(["time,kW", "2023-01-01 00:00:00,1", "2023-01-01 00:00:01,1", "2123-01-01 00:00:00,1"])
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="rows are over the limit"):
        read(TEXT)
