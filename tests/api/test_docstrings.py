"""The public API as an editor shows it: every keyword explained, and examples that run."""

import dataclasses
import doctest
import inspect
import re
import typing

import pytest

import daskjl
from daskjl import choices
from daskjl.distortion.bounds import bounds_for
from daskjl.transforms.registry import METHODS

FUNCTIONS = [name for name in daskjl.__all__ if inspect.isfunction(getattr(daskjl, name))]


def section(function, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(function), re.MULTILINE | re.DOTALL)
    assert found, f"{function.__name__} has no section {title}"
    return found[1]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_keyword_is_explained(name):
    function = getattr(daskjl, name)
    entries = re.findall(r"^(\S[^:\n]*)(?::.*)?\n +\S", section(function, "Parameters"), re.MULTILINE)
    explained = re.findall(r"\w+", " ".join(entries))
    assert sorted(explained) == sorted(inspect.signature(function).parameters)
    assert section(function, "Returns").strip()
    assert "InputError" in section(function, "Raises")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(section(getattr(daskjl, name), "Examples"), {}, name, None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner().run(example).failed == 0


def classes_in(hint):
    return (
        [hint] if dataclasses.is_dataclass(hint) else [c for inner in typing.get_args(hint) for c in classes_in(inner)]
    )


def test_every_type_in_a_result_can_be_imported():
    waiting = [getattr(daskjl, name) for name in ("Plan", "Projected", "Status", "Sweep", "Tuning", "Verification")]
    while waiting:
        kind = waiting.pop()
        assert getattr(daskjl, kind.__name__) is kind
        hints = typing.get_type_hints(kind)
        waiting += [inner for name, hint in hints.items() if name[0] != "_" for inner in classes_in(hint)]


def test_the_literals_name_all_that_there_is():
    assert set(typing.get_args(choices.Method)) == set(METHODS)
    assert set(typing.get_args(choices.Bound)) == set(bounds_for("rotation"))
