"""`help()` is enough for each public name: it has a numpydoc docstring, and its examples run."""

import doctest
import inspect
import re

import pytest

import cosim
import cosim.environment
import cosim.mosaik
import cosim.testing


def defined_in(module):
    return [name for name, item in vars(module).items() if getattr(item, "__module__", "") == module.__name__]


PUBLIC = {
    f"{module.__name__}.{name}": item
    for module in (cosim, cosim.testing, cosim.environment, cosim.mosaik)
    for name in getattr(module, "__all__", None) or defined_in(module)
    if not name.startswith("_") and (inspect.isfunction(item := getattr(module, name)) or inspect.isclass(item))
}
METHODS = {
    f"{cls.__name__}.{name}": item
    for cls in (cosim.Scenario, cosim.Simulation, cosim.Results)
    for name, item in vars(cls).items()
    if inspect.isfunction(item) and not name.startswith(("_", "model_"))
}


def documented_parameters(item):
    sections = re.split(r"(?m)^(\w[\w ]+)\n-{3,}$", inspect.cleandoc(item.__doc__))
    texts = [text for title, text in zip(sections[1::2], sections[2::2], strict=True) if title == "Parameters"]
    return {name for line in re.findall(r"(?m)^[*\w][*\w, ]*", "".join(texts)) for name in re.findall(r"\w+", line)}


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_a_docstring_describes_each_parameter(name):
    item = (PUBLIC | METHODS)[name]
    assert item.__doc__
    function = vars(item).get("__init__") if inspect.isclass(item) else item
    if function:
        assert documented_parameters(item) == inspect.signature(function).parameters.keys() - {"self"}


@pytest.mark.parametrize("name", ["cosim", *PUBLIC])
def test_a_docstring_has_examples_that_run_in_an_empty_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item, runner = PUBLIC.get(name, cosim), doctest.DocTestRunner(verbose=False)
    assert re.search(r"Examples\n *--------\n", item.__doc__)
    for test in doctest.DocTestFinder(recurse=item is not cosim).find(item, name, globs={}):
        runner.run(test)
    assert (runner.failures, runner.tries > 0) == (0, True)
