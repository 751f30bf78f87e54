import pytest

from cosim.network.opendss import conversion, process, reference, script, worker


@pytest.fixture(scope="session")
def vocabulary(tmp_path_factory):
    return script.Vocabulary(*worker.Worker(tmp_path_factory.mktemp("engine")).vocabulary())


@pytest.fixture
def quick_engine(monkeypatch, tmp_path_factory, vocabulary):
    """The engine in this process, which saves half a second for each script. The guards are tested without it."""

    class Engine:
        def __init__(self):
            self.worker = worker.Worker(tmp_path_factory.mktemp("engine"))

        def call(self, function, *arguments):
            if function == "vocabulary":
                return vocabulary
            problem, answer = worker.answer(self.worker, function, arguments)
            if problem:
                progress = self.worker.folder / "progress"
                raise process.EngineError(problem, int(progress.read_text()) if progress.exists() else -1)
            return answer

        def close(self):
            pass

    monkeypatch.setattr(conversion, "EngineProcess", Engine)
    monkeypatch.setattr(reference, "EngineProcess", Engine)
