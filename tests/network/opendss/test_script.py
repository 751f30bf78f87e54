"""A script is data: how it is read, and what it cannot do."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from dss_feeders import BASES, TRUNK, open_in_opendss, write_feeder

import cosim
from cosim.network.opendss import process
from cosim.network.opendss.files import ScriptFiles
from cosim.network.opendss.script import read_script
from cosim.network.opendss.worker import records_in
from cosim.network.sources import open_network

quick = pytest.mark.usefixtures("quick_engine")


@pytest.fixture
def given(tmp_path, vocabulary):
    """The commands that would reach the engine from some lines."""

    def read(text):
        (tmp_path / "a.dss").write_text(text)
        return read_script("a.dss", ScriptFiles(tmp_path), vocabulary).commands

    return read


def kw_of(network):
    return dict(zip(network.injections.name.tolist(), network.injections.p_kw.tolist(), strict=True))


def fault_of(path):
    with pytest.raises(cosim.InputError) as caught:
        open_network(file=path)
    return caught.value.faults[0]


@quick
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_feeder_from_windows_is_read(encoding, tmp_path):
    files = {
        "Master.DSS": f"! Zürich\n{TRUNK}Redir  'sub folder\\LOADS'\nred more.txt\n"
        f"{BASES}BusC SUB FOLDER.xy\nBusC xy.CSV",
        "Sub Folder/Loads.dss": "New LoadShape.S 3 1 (File=..\\DATA\\shape.csv, col=2, header=yes)\n"
        "new loadshape.t npts=2 csv=../data/t.csv\nnew loadshape.u npts=2 mult=[sng='..\\data\\u.sng']\n"
        + "".join(f"new load.{shape} bus1=end kw=1 yearly={shape}\n" for shape in "stu"),
        "More.txt": "/* new load.no bus1=end\nnew load.never bus1=end */\nvar @size=7\n"
        "New object=Load.Süd 3 end 12.47\0\n"
        "\n~kw=(2 3 *) // kw=1\nNew Load.b bus1 = end, kW = @size ! kw=2\nselect load.s\nm kw=8\nLoad.t.kW=9",
        "Data/Shape.csv": "hour,load\n1,0.5\n2,0.25\n3,1\n\n",
        "Data/T.csv": "0.1\n0.2",
        "XY.csv": "// bus, x, y\nEND;3,5;-4\nmid\t1 2\nhead, 1, 2\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(
            text.replace("\0", "\0" * (encoding != "utf-16")).replace("\n", "\r\n").encode(encoding)
        )
    np.array([0.75, 0.5], np.float32).tofile(tmp_path / "Data/U.sng")
    network = open_network(file=tmp_path / "Master.DSS")
    assert list(kw_of(network).items())[4:] == [("s", 8), ("t", 9), ("u", 1), ("süd", 6), ("b", 7)]
    shapes = [network.native.shape(name)[1].tolist() for name in network.native.follows[0][4:7]]
    assert shapes == [[0.5, 0.25, 1], [0.1, 0.2], [0.75, 0.5]]
    end = network.buses.name.tolist().index("end")
    assert (network.buses.x[end], network.buses.y[end]) == (3.5, -4)
    assert [note for note in network.notes if "no coordinates" in note]


def test_names_start_from_a_compiled_script_s_folder_afterwards(given, tmp_path):
    (tmp_path / "sub").mkdir()
    for name, text in {"sub/in.dss": "", "sub/x.dss": "set year=1", "x.dss": "set year=2"}.items():
        (tmp_path / name).write_text(text)
    assert given("redirect sub/in.dss\nredirect x.dss\ncompile (sub/in.dss)\nredirect x.dss") == [
        "set year=2",
        "set year=1",
    ]


@pytest.mark.parametrize(
    "line",
    [
        "show voltages",
        "sho v",
        "Export Y out.csv",
        "plot circuit",
        "save circuit dir=out",
        "dump",
        "doscmd echo",
        "fileedit a.txt",
        "alignfile a.dss",
        "cvrtloadshapes",
        "closedi",
        "capacity",
        "relcalc",
        "newactor",
        "command=export voltages",
        "set demandinterval=yes diverbose=y overloadreport=y voltexcept=y tracecontrol=y log=y recorder=y querylog=y",
        "set editor=echo showexport=yes number=8760 casename=x parallel=yes",
        "new monitor.m line.a action=save",
    ],
)
def test_what_writes_or_starts_something_never_reaches_the_engine(line, given):
    assert given(line) == []


@pytest.mark.parametrize(
    ("line", "kept"),
    [
        ("solve mode=yearly number=100000 loadmult=2", ["set mode=snapshot", "set loadmult=2", "solve"]),
        ("new loadshape.s mult=[1] act=dblsave", ['new "loadshape.s" mult=[1]']),
        ("new loadshape.s npts=1 stddev=1 action=Norm", ['new "loadshape.s" npts=1 stddev=1 action=normalize']),
        ("new tshape.s minterval=1 sngsave", ['new "tshape.s" minterval=1']),
        ("energymeter.m.a=zonedump", ['edit "energymeter.m"']),
        ("var @what=save\nnew energymeter.m line.a 1 @what", ['new "energymeter.m" element=line.a terminal=1']),
        ("batchedit regcontrol..* debug=yes", ['batchedit "regcontrol..*"']),
        ("edit generator.g\n~ dutystart=0 yes", ['edit "generator.g"', 'edit "generator.g" dutystart=0']),
        ("new pvsystem.p kvarlimit=5", ['new "pvsystem.p" kvarmax=5']),
        ("new fuse.f action=open", ['new "fuse.f" action=open']),
    ],
)
def test_commands_lose_the_parts_that_write_or_take_long(line, kept, given):
    assert given(line) == kept


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("new generator.g userm=model.dll", "may not load a DLL"),
        ("new storage.s class=1 model.dll", "may not load a DLL"),
        ("capcontrol.c.usermodel=model.dll", "may not load a DLL"),
        ("rephase startline=line.a", "not supported"),
        ("redirect A.DSS", "circle"),
        ("redirect nowhere.dss", "no file 'nowhere.dss'"),
        ("new loadshape.s mult=(file=nowhere.csv)", "no file 'nowhere.csv'"),
        ("new lode.x", "no element of a class"),
        ("new load.x watts=3", "no property 'watts'"),
        ("This line lost its mark", "no command 'This'"),
    ],
)
def test_a_bad_line_is_named(line, problem, given, tmp_path):
    with pytest.raises(cosim.InputError, match=problem) as caught:
        given(f"clear\n\n{line}")
    assert (caught.value.faults[0].file, caught.value.faults[0].line) == (str(tmp_path / "a.dss"), 3)


@pytest.mark.parametrize(
    ("text", "problem"),
    [("0.5\n\n0.7", "line 2: .* as 0"), ("sep=,\n0.5", "line 1: .* as 0"), ("1\n0,5", "decimal commas")],
)
def test_a_shape_s_file_that_opendss_would_misread_is_refused(text, problem, given, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(cosim.InputError, match=problem):
        given("new loadshape.s npts=2 mult=(file=s.csv)")


@quick
def test_what_a_script_lacks_is_said(tmp_path):
    (tmp_path / "bare.dss").write_text(TRUNK)
    (tmp_path / "empty.dss").write_text("! nothing\nclear")
    assert "sets no voltage bases" in fault_of(tmp_path / "bare.dss").problem
    assert "no voltages" in fault_of(write_feeder(tmp_path, "disable vsource.source")).problem
    assert "defines no circuit" in fault_of(tmp_path / "empty.dss").problem


def test_an_error_of_the_engine_has_its_file_and_line(tmp_path):
    (tmp_path / "part.dss").write_text("! one\nnew line.x bus1=end bus2=far\n~ linecode=unknown\n")
    fault = fault_of(write_feeder(tmp_path, "redirect part.dss"))
    assert (fault.file, fault.line) == (str(tmp_path / "part.dss"), 3)
    assert "unknown" in fault.problem


@pytest.mark.parametrize(
    ("end", "problem"),
    [("os._exit(11)", "crashed"), pytest.param("time.sleep(60)", "took over", marks=pytest.mark.slow)],
)
def test_a_crash_or_a_hang_of_the_engine_has_its_line(end, problem, tmp_path, monkeypatch, vocabulary):
    """A stand-in for the worker gets as far as the third command."""
    (tmp_path / "worker.py").write_text(
        "import os, pickle, sys, time\n"
        f"pickle.load(sys.stdin.buffer); pickle.dump(('', {tuple(vocabulary)}), sys.stdout.buffer)\n"
        "sys.stdout.flush()\n"
        f"pickle.load(sys.stdin.buffer); open('progress', 'w').write('2'); {end}"
    )
    monkeypatch.setattr(process, "__file__", str(tmp_path / "process.py"))
    monkeypatch.setattr(process, "TIME_LIMIT_S", 2.0)
    fault = fault_of(write_feeder(tmp_path, after="! no other test has put this script in the cache"))
    assert (problem in fault.problem, fault.line) == (True, 4)


def test_reading_leaves_the_folders_and_the_user_s_opendss_alone(tmp_path, monkeypatch):
    (folder := tmp_path / "feeder").mkdir()
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    theirs = open_in_opendss(write_feeder(tmp_path, "new load.theirs bus1=end"))
    reports = "new energymeter.m line.head\nset demand=yes year=1\nsolve mode=yearly number=9999999\nexport voltages"
    path = write_feeder(folder, after=reports + "\nshow losses\nsave circuit\nenergymeter.m.action=save")
    folder.chmod(0o555)
    before = sorted(tmp_path.rglob("*"))
    assert len(open_network(file=path).injections.name) == 4
    assert (sorted(tmp_path.rglob("*")), os.getcwd()) == (before, str(tmp_path / "here"))
    assert "theirs" in theirs.Loads.AllNames()


@quick
def test_the_cache_sees_a_change_in_any_file_and_needs_no_engine(tmp_path):
    path = write_feeder(tmp_path, "redirect a.dss", after="buscoords xy.csv")
    edits = [
        {"a.dss": "new load.x bus1=end kw=1"},
        {"a.dss": "redirect b.dss", "b.dss": "new load.x bus1=end kw=2"},
        {"b.dss": "new loadshape.s npts=1 mult=(file=s.csv) useactual=y\nnew load.x bus1=end yearly=s", "s.csv": "3"},
        {"s.csv": "4"},
        {"xy.csv": "end 1 2"},
    ]
    networks = []
    for edit in edits:
        for name, text in edit.items():
            (tmp_path / name).write_text(text)
        networks.append(open_network(file=path))
    assert [kw_of(network)["x"] for network in networks] == [1, 2, 3, 4, 4]
    assert len({network.digest for network in networks}) == 5
    assert pickle.loads(pickle.dumps(networks[-1])).digest == networks[-1].digest
    program = f"import sys; from cosim.network.sources import open_network as o; print(o(file={str(path)!r}).digest)"
    program += "; assert not {'opendssdirect', 'cosim.network.opendss.process'} & set(sys.modules)"
    again = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert again.stdout.strip() == networks[-1].digest


def test_the_engines_words_for_no_number_are_read():
    (record,) = records_in('[{"Name":"nan \\"inf\\"","cmatrix":[Nan,+Inf,-Inf,2.5E+000]}]')
    assert (record["Name"], str(record["cmatrix"])) == ('nan "inf"', "[nan, nan, nan, 2.5]")
