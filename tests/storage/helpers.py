import os

import pytest


def missing(what):
    stop = pytest.fail if os.environ.get("DASKJL_REQUIRE_TOOLS") == "1" else pytest.skip
    stop(f"needs {what}")


def environment_with(variable, packages):
    """For a process that imports packages which must stay out of the tests' own environment."""
    if not os.environ.get(variable):
        missing(f"{variable} to name a folder that holds {packages}")
    return os.environ | {"PYTHONPATH": os.pathsep.join([os.environ[variable], os.environ.get("PYTHONPATH", "")])}
