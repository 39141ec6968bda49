"""Every public name explains itself, and every example in a docstring runs as printed."""

import doctest
import importlib
import inspect
import pkgutil
import re
from functools import cached_property

import jax
import matplotlib.pyplot as plt
import pytest

import jaxiv
from jaxiv.showable import Showable

MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(jaxiv.__path__, "jaxiv.")
    if module.name != "jaxiv.__main__"
]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


def results(base=Showable):
    """Yield the classes that public functions and methods return."""
    for kind in base.__subclasses__():
        if kind.__module__.startswith("jaxiv.") and kind.__name__[0] != "_" and not inspect.isabstract(kind):
            yield kind
        yield from results(kind)


def public_methods(kind):
    """Yield the names of the methods and properties that the package gives a class."""
    for base in kind.__mro__:
        if base.__module__.startswith("jaxiv."):
            for name, member in vars(base).items():
                if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property | cached_property)):
                    yield name


def public_names():
    modules = (jaxiv, jaxiv.core, jaxiv.designs, jaxiv.theory)
    public = {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}
    public |= {kind.__name__: kind for kind in results() if kind not in public.values()}
    for label, value in list(public.items()):
        if inspect.isclass(value):
            public |= {f"{label}.{name}": getattr(value, name) for name in public_methods(value)}
    return public


PUBLIC = public_names()


def faults(value):
    text = (value.__doc__ if inspect.isclass(value) else inspect.getdoc(value)) or ""
    if not text.strip() or text.startswith(f"{getattr(value, '__name__', '')}("):  # as a record makes up for itself
        yield "no docstring"
    elif inspect.isfunction(value):
        signature = inspect.signature(value)
        if "Examples:" not in text:
            yield "no example"
        if "Returns:" not in text and signature.return_annotation not in (None, "None"):
            yield "no Returns"
        prose = text.partition("Examples:")[0]
        if not re.search(r"arguments\s+are\s+those\s+of", prose):
            named = {"self", *re.findall(r"\w+", prose)}
            yield from (f"nothing on {name}" for name in signature.parameters if name not in named)
    elif inspect.isclass(value):
        fields = [name for name in inspect.get_annotations(value) if name[0] != "_"]
        yield from (f"nothing on {name}" for name in fields if not re.search(rf"\b{name}\b", text))


def test_every_public_name_is_documented():
    assert {"jaxiv.Fit.coef", "jaxiv.core.absorb", "WildBootstrap.confint", "jaxiv.theory.cutoff"} <= set(PUBLIC)
    assert [(name, fault) for name, value in PUBLIC.items() for fault in faults(value)] == []


def test_a_gap_in_the_help_is_found():
    def bare(alpha): ...

    def short(alpha):
        """Does something."""

    assert list(faults(bare)) == ["no docstring"]
    assert list(faults(short)) == ["no example", "no Returns", "nothing on alpha"]


class Runner(doctest.DocTestRunner):
    """A runner that lets `--quick` skip an example, which doctest would count as a failure."""

    def report_unexpected_exception(self, out, test, example, exc_info):
        if isinstance(exc_info[1], pytest.skip.Exception):
            raise exc_info[1]
        super().report_unexpected_exception(out, test, example, exc_info)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with jax.enable_x64(False):
        outcome = Runner().run(example)
    plt.close("all")
    assert not outcome.failed
