"""Every public name is on the API page, says how it is used, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import optuna
import pytest
import sympy
from support import ROOT

import narxsearch

PAGE = (ROOT / "docs/api.md").read_text(encoding="utf-8")
LISTED = dict(re.findall(r"::: narxsearch\.(\w+)(?:\s+options:\s+members: \[(.*)\])?", PAGE))


def documented():
    """Each public name, and then those of its own methods whose docstring has a section."""
    for name in LISTED:
        yield name, (thing := getattr(narxsearch, name))
        for member in vars(thing) if inspect.isclass(thing) else ():
            method = getattr(thing, member, None)
            is_public = inspect.isroutine(method) and not member.startswith(("_", "set_"))
            if is_public and re.search(
                "^(Args|Returns|Examples):$", inspect.getdoc(method) or "", re.M
            ):
                yield f"{name}.{member}", method


DOCUMENTED = dict(documented())


def test_the_page_has_every_public_name_and_method():
    assert {*LISTED, "__version__"} == set(narxsearch.__all__)
    members = {f"{name}.{each}" for name, own in LISTED.items() for each in re.findall(r"\w+", own)}
    assert members == DOCUMENTED.keys() - LISTED.keys()


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_is_described_and_every_name_has_an_example(name):
    thing = DOCUMENTED[name]
    text = inspect.getdoc(thing)
    arguments = re.search(r"^Args:\n((?: .*\n?)+)", text, re.M)
    # A class without arguments in its docstring is not made by users.
    if arguments or not inspect.isclass(thing):
        described = re.findall(r"^    (\w+): ", arguments[1], re.M) if arguments else []
        assert described == [each for each in inspect.signature(thing).parameters if each != "self"]
    # A family's methods share the example of `TrainingSet`.
    assert "Examples:" in text or name.startswith(("Family.", "TrainingSet."))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_run(brief_fits):
    names = {name: getattr(narxsearch, name) for name in LISTED}
    names |= {"np": np, "optuna": optuna, "sympy": sympy}
    text = "\n\n".join(inspect.getdoc(thing) for thing in DOCUMENTED.values())
    examples = doctest.DocTestParser().get_doctest(text, names, "api", None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert (failed, attempted > 50) == (0, True)
