import pytest

from cosim.network.opendss import conversion, process, reference, worker


@pytest.fixture
def quick_engine(monkeypatch, tmp_path_factory):
    """The engine in this process, which saves half a second for each script. The guards are tested without it."""

    class Engine:
        def __init__(self):
            self.worker = worker.Worker(tmp_path_factory.mktemp("engine"))

        def call(self, function, *arguments):
            problem, answer = worker.answer(self.worker, function, arguments)
            if problem:
                progress = self.worker.folder / "progress"
                raise process.EngineError(problem, int(progress.read_text()) if progress.exists() else -1)
            return answer

        def close(self):
            pass

    monkeypatch.setattr(conversion, "EngineProcess", Engine)
    monkeypatch.setattr(reference, "EngineProcess", Engine)
