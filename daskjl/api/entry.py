"""What every public function does on the way in."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from daskjl.checks import suggestion
from daskjl.errors import UnknownKeywordError

P = ParamSpec("P")
R = TypeVar("R")


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Refuses a keyword that `function` lacks, and names the one that was meant. None counts as left out."""

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        parameters = inspect.signature(function).parameters.values()
        known = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
        for name in [name for name in keywords if name not in known]:
            hint = suggestion(name, known)
            if keywords[name] is None:
                del keywords[name]
            elif hint or len(known) == len(parameters):
                cure = hint or f" Its keywords are: {', '.join(known)}."
                raise UnknownKeywordError(f"{function.__name__}() has no keyword {name!r}.{cure}")
        return function(*arguments, **keywords)

    return checked
