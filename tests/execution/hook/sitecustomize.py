"""Loaded by every Python that these tests start. Holds a process just before it puts one chosen file in place."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path


def _is_gated(gate, destination):
    try:
        return str((gate / "closed").readlink()) == destination
    except FileNotFoundError:
        return False


def _hold(event, arguments):
    if event == "os.rename" and _is_gated(GATE, destination := os.fspath(arguments[1])):
        with suppress(FileExistsError):
            (GATE / "held").symlink_to(str(os.getpid()))
        while _is_gated(GATE, destination):
            time.sleep(0.02)


if "DASKJL_TEST_GATE" in os.environ:
    GATE = Path(os.environ["DASKJL_TEST_GATE"])
    sys.addaudithook(_hold)
