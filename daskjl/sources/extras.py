"""Libraries that only some formats need."""

import importlib
from typing import Any

from daskjl.errors import InputError


def require(module: str, extra: str, name: object) -> Any:
    """The module, or an error with the line that installs it. `name` is what needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"{name} needs {package}, which cannot be imported here ({error}). Install it on every host: "
            f'pip install {package} (or, in the folder of daskjl, the extra daskjl[{extra}]: pip install ".[{extra}]").'
        ) from None
