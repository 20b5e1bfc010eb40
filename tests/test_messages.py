"""A message names an option through daskjl/spelling.py, so that each caller hears their own language."""

import ast
import re
from pathlib import Path

import daskjl
from daskjl.api.declarations import keywords_of
from daskjl.cli.parser import COMMANDS, OUTPUT_FLAGS
from daskjl.execution.settings import FLAG_KEYS
from daskjl.spelling import flag

PACKAGE = Path(daskjl.__file__).parent
KEYWORDS = {*FLAG_KEYS, *(name for function in COMMANDS.values() for name in keywords_of(function))}
FLAG = re.compile(rf"(?<![\w-])({'|'.join([*map(flag, KEYWORDS), *OUTPUT_FLAGS])})(?![\w-])")


def flags_in(code):
    nodes = list(ast.walk(ast.parse(code)))
    docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    return [found for text in texts if isinstance(text, str) for found in FLAG.findall(text)]


def test_only_the_command_line_spells_out_a_flag():
    files = set(PACKAGE.rglob("*.py")) - {PACKAGE / "spelling.py", *PACKAGE.glob("cli/*.py")}
    assert {str(file): found for file in files if (found := flags_in(file.read_text(encoding="utf-8")))} == {}


def test_a_flag_would_be_found():
    code = '"""Like --json."""\nfail(f"{name} exists. Pass --overwrite, or --non-finite=zero.", "--noheader")'
    assert sorted(flags_in(code)) == ["--non-finite", "--overwrite"]
