"""Every public name says what it takes and gives, and its example is true."""

import doctest
import inspect
import re

import pytest

import aoi_gym
from helpers import ROOT

# These start workers, train, or compile kernels of their own.
SLOW = {
    "AoISchedulingVecEnv",
    "PerUserPolicy",
    "as_policy",
    "index_policy",
    "policy_table",
    "suite",
    "sweep",
    "train",
}
NAMES = [
    pytest.param(name, marks=[pytest.mark.slow] if name in SLOW else []) for name in aoi_gym.__all__
]


def docstring(name):
    if callable(value := getattr(aoi_gym, name)) or inspect.ismodule(value):
        return inspect.getdoc(value)
    source = (ROOT / "aoi_gym/scenario/loading.py").read_text()  # a constant's follows its line
    return re.search(rf'^{name}\b.*?"""(.*?)"""', source, re.S | re.M)[1]


@pytest.mark.parametrize(
    "name", [name for name in aoi_gym.__all__ if name not in ("PRESETS", "arms")]
)
def test_each_argument_is_described(name):
    value, text = getattr(aoi_gym, name), docstring(name)
    if inspect.isfunction(value):
        assert "Returns:" in text
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        arguments = inspect.signature(value).parameters
        assert [each for each in arguments if not re.search(rf"\b{each}\b", text)] == []


@pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")
@pytest.mark.parametrize("name", NAMES)
def test_the_example_is_true(name):
    example = doctest.DocTestParser().get_doctest(
        docstring(name), {"aoi_gym": aoi_gym}, name, None, None
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted > 0
    assert failed == 0
