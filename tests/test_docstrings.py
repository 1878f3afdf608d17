import doctest
import inspect
import re

import numpy as np
import pytest

import tribox_gpu as tb

# The methods of public classes that users call.
METHODS = {
    "L1": ["prox"],
    "LeastSquares": ["gradient"],
    "Gradient": ["__call__", "adjoint", "norm"],
    "Problem": ["objective"],
}


def sections(item):
    return re.findall(r"^(\w+)\n-{3,}$", inspect.cleandoc(item.__doc__), re.MULTILINE)


def described_parameters(item):
    """The names in its Parameters or Attributes section."""
    entries = re.findall(r"^([*\w]+(?:, \w+)*)(?: :.*)?\n    \S", inspect.cleandoc(item.__doc__), re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def assert_is_documented(item):
    try:
        parameters = {name for name in inspect.signature(item).parameters if not name.startswith(("_", "self"))}
    except ValueError:  # an exception with no constructor of its own
        parameters = set()
    assert parameters - described_parameters(item) == set()
    assert inspect.isclass(item) or "Returns" in sections(item)


@pytest.mark.parametrize("name", tb.__all__)
def test_a_public_name_describes_each_parameter_and_its_result(name):
    item = getattr(tb, name)
    assert_is_documented(item)
    for method in METHODS.get(name, []):
        assert_is_documented(getattr(item, method))


@pytest.mark.parametrize("name", tb.__all__)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name in ("read_scan", "reconstruct_stack"):
        pytest.importorskip("zarr")
    item = getattr(tb, name)
    assert "Examples" in sections(item)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for examples in doctest.DocTestFinder().find(item, name, globs={"np": np, "tb": tb}):
        runner.run(examples)
    assert runner.tries
    assert not runner.failures
