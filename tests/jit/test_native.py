"""Where machine code cannot be stored or loaded, numba's own serves."""

import threading

import llvmlite.binding as llvm
import pytest
from builders import battery, run, schedule

import cosim
from cosim import jit
from cosim.jit import compiler, native

pytestmark = pytest.mark.skipif(not jit.enabled(), reason="nothing is compiled")


def hide_target_machine(monkeypatch):
    """From us alone, as if numba had renamed it."""

    class Renamed:
        def __init__(self, library):
            self.library = library

        def __getattr__(self, name):
            return object() if name == "codegen" else getattr(self.library, name)

    def make(kernel, *arguments, original=compiler.Kernel.__init__):
        original(kernel, *arguments)
        kernel._library = Renamed(kernel._library)

    monkeypatch.setattr(compiler.Kernel, "__init__", make)


def refuse_object_files(monkeypatch):
    def refuse(engine, file):
        raise RuntimeError("unknown format")

    monkeypatch.setattr(llvm.ExecutionEngine, "add_object_file", refuse)


def lose_the_entry(monkeypatch):
    monkeypatch.setattr(llvm.ExecutionEngine, "add_object_file", lambda engine, file: None)


@pytest.mark.parametrize("spoil", [hide_target_machine, refuse_object_files, lose_the_entry])
def test_a_rule_runs_and_fails_as_ever_and_one_note_says_why_the_start_is_slow(spoil, monkeypatch, tmp_path, caplog):
    class Rule(cosim.Controller):
        request_kw = cosim.writes("bess.request_kw")

        @cosim.compiled
        def control(self, clock):
            self.request_kw = 6 / (3 - clock.step)

    def follow(hours):
        return run(hours, components={"bess": battery()}, controllers={"mine": Rule()})["bess.p_kw"].tolist()

    run(components={"bess": battery()}, controllers={"ours": schedule("bess", 1)})  # the engine, from the shared cache
    caplog.clear()
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(native, "_fallback_noted", threading.Event())
    spoil(monkeypatch)
    assert follow(3) == [2, 3, 6]
    with pytest.raises(cosim.SimulationError, match="ZeroDivisionError"):
        follow(4)
    assert caplog.text.count("cannot be cached here") == 1


@pytest.mark.slow
def test_a_whole_year_on_a_feeder_gives_the_same_results(monkeypatch, tmp_path, caplog):
    cached = cosim.run("feeder-year")
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(native, "_fallback_noted", threading.Event())
    monkeypatch.setattr(jit, "_address", native.address_of)
    hide_target_machine(monkeypatch)
    assert cosim.run("feeder-year").summary == cached.summary
    assert caplog.text.count("cannot be cached here") == 1
    assert not (tmp_path / "code").exists()
