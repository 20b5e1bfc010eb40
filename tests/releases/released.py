"""The code of each release, taken from git history, and a way to run programs under it."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

COMMITS = {1: "df39366be736a30a1dfc55c6692ae128468325ed", 2: "55cd23d5afa08f217518604b8251f1f00159ea83"}


class Release(NamedTuple):
    number: int
    folder: Path

    def run(self, *arguments):
        return run_python(self.folder, *arguments)


def unpack(number, tmp_path_factory):
    archive = subprocess.run(["git", "archive", COMMITS[number]], cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode and not os.environ.get("DASKJL_REQUIRE_TOOLS"):
        pytest.skip("the release is not in this copy's git history")
    folder = tmp_path_factory.mktemp(f"release-{number}")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    return Release(number, folder)


def run_python(code, *arguments):
    """What Python prints when it imports daskjl from the folder `code`."""
    environment = {**os.environ, "PYTHONPATH": str(code)}
    done = subprocess.run([sys.executable, *arguments], cwd=code, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_holds(now, released):
    """Keys may have been added, at any depth."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(now[key], value)
    elif isinstance(released, list):
        for pair in zip(now, released, strict=True):
            assert_holds(*pair)
    else:
        assert now == released


def missing_keys(now, released, path=""):
    """The released keys that a new result lacks, at any depth, whatever their values are."""
    if isinstance(released, list) and isinstance(now, list) and released and now:
        return missing_keys(now[0], released[0], path)
    if not isinstance(released, dict):
        return []
    lacking = [f"{path}/{key}" for key in released if key not in (now or {})]
    return lacking or [found for key in released for found in missing_keys(now[key], released[key], f"{path}/{key}")]
