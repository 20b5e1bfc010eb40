"""A function's keywords, read from its signature and its numpydoc docstring, for flags and job-file keys."""

import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple, get_args

from daskjl import choices

PYTHON_ONLY = ("client", "progress")


class Keyword(NamedTuple):
    parameter: inspect.Parameter
    types: list[str]
    """The names in its annotation, such as `int` and `Iterable`. Most are not imported, as they would load NumPy."""

    summary: str
    """The first sentence of its entry in the docstring."""

    @property
    def choices(self) -> list[str]:
        return [word for name in self.types for word in get_args(getattr(choices, name, None)) if isinstance(word, str)]

    @property
    def is_required(self) -> bool:
        return self.parameter.default is self.parameter.empty


def keywords_of(function: Callable[..., Any]) -> dict[str, Keyword]:
    entries = re.findall(r"^(\w[\w, ]*?) :.*\n((?: +.+\n?)+)", inspect.getdoc(function) or "", re.MULTILINE)
    texts = {name: " ".join(text.split()) for names, text in reversed(entries) for name in names.split(", ")}
    return {
        name: Keyword(parameter, _type_names(parameter.annotation), re.split(r"(?<=\.) ", texts.get(name, ""))[0])
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in PYTHON_ONLY and parameter.kind is not parameter.VAR_KEYWORD
    }


def _type_names(annotation: str) -> list[str]:
    return [name for name in re.findall(r"\w+", re.sub(r"\[[^|]*\]", "", annotation)) if name != "None"]
