"""The reference is made from the public docstrings, so they must be complete and correct."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import jaxreject as rj
import jaxreject.numpyro
import jaxreject.plot

MODULES = (rj, rj.proposals, jaxreject.numpyro, jaxreject.plot)
# Users get these from the library, and do not call their constructors.
NOT_CONSTRUCTED = (rj.Sampler, rj.Result, rj.Status, rj.Guarantee)


def public_objects():
    """Yield the name and object of each public module, function, class, method and property."""
    for module in MODULES:
        yield module.__name__, module
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield name, value
            if inspect.isclass(value):
                yield from public_members(value)
    yield from public_members(rj.proposals.Mixture.__base__)  # what every proposal inherits


def public_members(cls):
    for name, member in vars(cls).items():
        is_described = inspect.isfunction(member) or isinstance(member, property)
        if is_described and not name.startswith("_"):
            yield f"{cls.__name__}.{name}", member


PUBLIC = dict(public_objects())
CALLED = [
    name
    for name, value in PUBLIC.items()
    if (inspect.isfunction(value) or inspect.isclass(value)) and value not in NOT_CONSTRUCTED
]


def examples(name):
    """The examples of one docstring, which start from an empty namespace."""
    return doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)


def entries(name, section):
    """The names that a section of a docstring lists, in order."""
    body = re.search(rf"^{section}:\n((?: .*\n?)+)", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    return re.findall(r"^    (\w+): \S", body[1], re.MULTILINE) if body else []


def test_every_public_name_has_a_docstring_with_no_private_name():
    for name, value in PUBLIC.items():
        assert value.__doc__, name
        assert not re.search(r"\b_[a-zA-Z]", value.__doc__), name


def test_every_argument_is_described_in_order():
    for name in CALLED:
        arguments = inspect.signature(PUBLIC[name]).parameters
        expected = [each for each in arguments if each != "self" and not each.startswith("_")]
        assert entries(name, "Attributes" if name == "Bound" else "Args") == expected, name


def test_every_field_and_member_is_described():
    fields = {name for name in rj.Result.__annotations__ if not name.startswith("_")}
    assert set(entries("Result", "Attributes")) == fields
    for enumeration in (rj.Status, rj.Guarantee):
        assert entries(enumeration.__name__, "Attributes") == list(enumeration.__members__)


def test_functions_classes_and_a_samplers_methods_have_examples():
    for name in CALLED:
        if name.startswith("Sampler.") or ("." not in name and name != "SamplingError"):
            assert "Examples:" in PUBLIC[name].__doc__ and examples(name).examples, name


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_the_examples_run(name):
    pyplot.switch_backend("agg")
    failures = doctest.DocTestRunner(verbose=False).run(examples(name)).failed
    pyplot.close("all")
    assert not failures


def test_the_version_has_three_numbers():
    assert re.fullmatch(r"\d+\.\d+\.\d+", rj.__version__)
