"""What users add to a result file with h5py changes nothing that cosim reads from it."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from result_files import result_file

import cosim
from cosim.reporting.export import export, table_names
from cosim.results.layout import KINDS

STORED = Path(__file__).parents[1] / "compatibility" / "version-1"


def version_1(kind):
    return STORED / f"{kind}.h5"


def annotate(path):
    with h5py.File(path, "r+") as file:
        items = [file]
        file.visititems(lambda name, item: items.append(item))
        for item in items:
            item.attrs.update(remark="checked", tags=["a", "b"], window=[1, 2], code=np.bytes_("x"))
            if isinstance(item, h5py.Group):
                item["mine"], item["label"], item["folder/values"] = np.arange(7), "text", np.ones((2, 2))
                item["elsewhere"] = h5py.ExternalLink("gone.h5", "/")
        if "notes" not in file.attrs:
            file.attrs["notes"] = "for the board"
        if "components/bess/soc" in file:
            file.copy("components/bess/soc", "components/bess/soc_percent")
            file["components/bess/soc_percent"][...] *= 100


def all_that_is_read(path):
    cosim.report(path, path.with_suffix(".html"))
    texts = {"page": path.with_suffix(".html").read_text("utf-8")}
    for table in table_names(path):
        export(path, path.with_suffix(".csv"), table)
        texts[table] = path.with_suffix(".csv").read_text("utf-8")
    with h5py.File(path) as file:
        is_of_runs = file.attrs["kind"] in ("run", "compare", "schedule")
    return texts | (cosim.compare([path, version_1("run")]).summaries if is_of_runs else {})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "kind"),
    [pytest.param(result_file, kind, marks=pytest.mark.slow) for kind in KINDS]
    + [(version_1, kind) for kind in KINDS if kind not in ("hosting", "resilience")],  # the first release had neither
)
def test_a_users_attributes_datasets_and_groups_are_passed_over(source, kind, tmp_path):
    path = Path(shutil.copy(source(kind), tmp_path / "result.h5"))
    before = all_that_is_read(path)
    annotate(path)
    after = all_that_is_read(path)
    assert [key for key in before | after if before.get(key) != after.get(key)] == []


@pytest.mark.parametrize(("kind", "lost"), [("run", "time"), ("compare", "runs/0"), ("size", "candidates/objective")])
def test_the_loss_of_our_own_data_is_still_refused(kind, lost, tmp_path):
    path = Path(shutil.copy(version_1(kind), tmp_path))
    annotate(path)
    with h5py.File(path, "r+") as file:
        del file[lost]
    with pytest.raises(cosim.InputError, match="damaged"):
        all_that_is_read(path)
