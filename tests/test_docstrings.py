"""Every public name explains its parameters, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import flwr_vertical_gmm

pytestmark = pytest.mark.parametrize("name", flwr_vertical_gmm.__all__)


def public(name):
    return getattr(flwr_vertical_gmm, name)


def entries(docstring):
    """The names that the sections `Args` and `Attributes` describe."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", docstring, re.MULTILINE)
    return set(re.findall(r"^ {4}(\w+)(?: \(.*?\))?: \S", "".join(sections), re.MULTILINE))


def test_its_parameters_and_methods_are_described(name):
    thing = public(name)
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    parameters = [] if is_error else inspect.signature(thing).parameters
    described = entries(inspect.cleandoc(thing.__doc__))
    methods = inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else []
    assert [each for each in parameters if each not in described] + [
        each
        for each, method in methods
        if each in vars(thing) and not each.startswith("_") and not inspect.getdoc(method)
    ] == []


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing = public(name)
    assert re.search(r"Examples:\n.*>>> ", thing.__doc__, re.DOTALL), "It has no example."
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    # Nothing is imported for an example, so that it runs as a reader would paste it.
    for test in doctest.DocTestFinder().find(thing, globs={}):
        runner.run(test, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)
