import pytest

from cosim.series.reading import read_series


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
