"""Imports point down only, as docs/architecture.md draws them."""

import ast
from pathlib import Path

import pytest

import daskjl

PACKAGE = Path(daskjl.__file__).parent
LAYERS = [
    {"version", "errors", "units", "arrays", "spelling", "choices"},
    {"checks", "jit", "variables"},
    {"transforms", "storage", "distortion"},
    {"sources", "targets"},
    {"projection", "execution", "labels"},
    {"operations", "sklearn"},
    {"reports"},
    {"api"},
    {"jobs"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_every_part_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir() if path.suffix == ".py" or any(path.glob("*.py"))} == set(HEIGHT)


@pytest.mark.parametrize("part", sorted(HEIGHT))
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert files
    for file in files:
        for module in imported_modules(file):
            top, inner = [*module.split("."), ""][:2]
            # `import daskjl` and `from daskjl import name` reach the top of the package.
            if top == "daskjl" and (inner := inner if inner in HEIGHT else "__init__") != part:
                assert HEIGHT[inner] < HEIGHT[part], f"{file} imports {module}"
            if part in ("transforms", "distortion"):
                assert top not in ("dask", "distributed", "zarr"), f"{file} imports {module}"
