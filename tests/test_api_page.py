"""Every public name says how it is used, its example runs, and docs/api.md is made of both."""

import doctest
import inspect

import numpy as np
import optuna
import pytest
import sympy
import write_api

import narxsearch

DOCUMENTED = dict(write_api.documented())


def test_the_page_is_up_to_date_and_has_every_public_name():
    assert write_api.PAGE.read_text(encoding="utf-8") == write_api.page(), "run: make docs"
    assert {*write_api.NAMES, "__version__"} == set(narxsearch.__all__)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_argument_is_described_and_every_name_has_an_example(name):
    thing = DOCUMENTED[name]
    _, parts = write_api.sections(thing)
    described = list(write_api.entries(parts["Args"])) if "Args" in parts else []
    assert described == [parameter.name for parameter in write_api.parameters(thing)]
    # A family's methods share the example of `TrainingSet`.
    assert "Example" in parts or name.startswith(("Family.", "TrainingSet."))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_examples_run(brief_fits):
    names = {name: getattr(narxsearch, name) for name in write_api.NAMES}
    names |= {"np": np, "optuna": optuna, "sympy": sympy}
    text = "\n\n".join(inspect.getdoc(thing) for thing in DOCUMENTED.values())
    examples = doctest.DocTestParser().get_doctest(text, names, "api", None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert (failed, attempted > 50) == (0, True)
