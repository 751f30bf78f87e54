import fmus
import pytest


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmus")
    sources = {"ems": fmus.EMS, "store": fmus.STORE}
    return {f"{name}{v}": fmus.build(folder, f"{name}{v}", text, v) for name, text in sources.items() for v in (2, 3)}


@pytest.fixture
def ems2(built):
    return built["ems2"]


@pytest.fixture(params=["ems2", "ems3"])
def each_ems(built, request):
    return built[request.param]


@pytest.fixture(scope="session")
def _counter(tmp_path_factory):
    return fmus.build_counter(tmp_path_factory.mktemp("counter"))


@pytest.fixture
def counter(_counter):
    """The entry of the FMU in C, and a function that gives its calls since that was last asked."""
    file, journal = _counter

    def calls():
        found = journal.read_text().split() if journal.exists() else []
        journal.write_text("")
        return found

    calls()
    return {"type": "fmu", "file": file, "outputs": {"count": "bess.request_kw"}}, calls
