import pytest
from sizing_cases import arbitrage

from cosim.engine.inputs import Inputs
from cosim.errors import InputError
from cosim.results.study_file import read_json, read_table, reading, write_json, write_table, writing

COLUMNS = {"a/b %": [1.5, 2.5], "name": ["Süd", ""], "flag": [True, False]}


@pytest.fixture
def path(tmp_path):
    scenario = arbitrage()
    with writing(tmp_path / "study.h5", "size", scenario, Inputs(scenario)) as file:
        write_table(file, "table", "row", COLUMNS)
        write_json(file, "result", {"best": None})
    return tmp_path / "study.h5"


def test_what_is_written_is_read(path):
    with reading(path, "size") as file:
        assert {key: column.tolist() for key, column in read_table(file, "table").items()} == COLUMNS | {"row": [0, 1]}
        assert read_json(file, "result") == {"best": None}


def test_a_failed_write_leaves_the_earlier_file(path):
    earlier, scenario = path.read_bytes(), arbitrage()
    with pytest.raises(KeyboardInterrupt), writing(path, "size", scenario, Inputs(scenario)):
        raise KeyboardInterrupt
    assert [file.read_bytes() for file in path.parent.iterdir()] == [earlier]


def test_the_file_of_another_study_is_refused(path):
    with pytest.raises(InputError, match="`cosim size`, not of `cosim validate`"), reading(path, "validate"):
        pass
