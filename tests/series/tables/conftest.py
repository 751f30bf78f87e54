import pytest

from cosim.series.tables import read_columns, read_series
from cosim.series.tables.options import ReadOptions


@pytest.fixture
def write(tmp_path):
    """Save lines, text or bytes, and give the path."""

    def write(content, encoding="utf-8"):
        text = "\n".join(content) + "\n" if isinstance(content, list) else content
        path = tmp_path / "series.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return path

    return write


@pytest.fixture
def read(write):
    return lambda content, **options: read_series(write(content), **options)


@pytest.fixture
def read_table():
    return lambda source: read_columns(source, ReadOptions(), every=True)
