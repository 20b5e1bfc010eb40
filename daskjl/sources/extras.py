"""Libraries that only some formats need."""

import importlib
from typing import Any

from daskjl.errors import InputError


def require(module: str, extra: str | None, name: object) -> Any:
    """The module, or an error with the line that installs it. `name` is what needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        line = f"pip install 'daskjl[{extra}]' (or just: pip install {package})" if extra else f"pip install {package}"
        raise InputError(
            f"{name} needs {package}, which cannot be imported here ({error}). Install it on every host: {line}"
        ) from None
