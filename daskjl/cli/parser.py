"""The commands and their flags, derived from the functions. A flag that is left out is not passed on."""

import argparse
import difflib
import json
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from daskjl.api.declarations import Keyword, keywords_of
from daskjl.api.plan import plan
from daskjl.api.project import project
from daskjl.api.status import status
from daskjl.api.sweep import sweep
from daskjl.api.tune import tune
from daskjl.api.verify import verify
from daskjl.checks import unmistakable
from daskjl.errors import InputError
from daskjl.execution.settings import FLAG_KEYS, ClusterSettings
from daskjl.jobs.demo import demo
from daskjl.jobs.run import run
from daskjl.spelling import flag
from daskjl.version import __version__

if TYPE_CHECKING:
    from daskjl.operations.result import Result

COMMANDS: dict[str, Callable[..., "Result"]] = {
    function.__name__: function for function in (plan, project, verify, sweep, tune, run, status, demo)
}
POSITIONAL = {"source": "SOURCE", "target": "TARGET", "job": "JOB.toml", "folder": "FOLDER"}
OUTPUT_FLAGS = {
    "--json": "Print one JSON object instead of the summary.",
    "--quiet": "No progress and no notes; warnings and errors still show.",
    "--debug": "Show tracebacks and the cluster's logs.",
}

EXIT_CODES = """exit codes:
  0  done
  1  a violation was found
  2  bad input or usage
  3  the run failed and may succeed later
  128 + signal: interrupted"""


def whole(text: str) -> int:
    """Also in the form 1e6."""
    try:
        with suppress(ArithmeticError):
            if (number := Decimal(unmistakable(text))).adjusted() < 100 and number == number.to_integral():
                return int(number)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def storage_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError("write it as KEY=VALUE")  # the text itself may be a secret
    # A name or a credential made of digits is still text.
    if not re.fullmatch(r"(.*_)?(key|secret|token|(user)?name|password|profile|id)", key):
        with suppress(ValueError):
            return key, json.loads(value.lower() if value.lower() in ("true", "false") else value)
    return key, value


# By a keyword's name, or the first name in its annotation. Any other is text, which the function checks.
FORMS: dict[str, dict[str, Any]] = {
    "bool": {"action": "store_true"},
    "int": {"metavar": "N", "type": whole},
    "float": {"metavar": "X", "type": float},
    "PathLike": {"metavar": "PATH"},
    "Duration": {"metavar": "TIME"},
    "Size": {"metavar": "SIZE"},
    "Mapping": {"metavar": "KEY=VALUE", "type": storage_option, "action": "append"},
    "preprocess": {"metavar": "STEPS", "type": lambda text: text.split(","), "action": "extend"},
}


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, *arguments: Any, **keywords: Any) -> Any:
        """Names the flag that was meant, and not the value that follows, which may be a secret."""
        parsed, unknown = super().parse_known_args(*arguments, **keywords)
        if typed := next((word.partition("=")[0] for word in unknown if word.startswith("--")), None):
            close = difflib.get_close_matches(typed, self._option_string_actions, n=1)
            self.error(f"there is no flag {typed}." + "".join(f" Did you mean {each}?" for each in close))
        return parsed, unknown


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "allow_abbrev": False,
        "argument_default": argparse.SUPPRESS,
        "epilog": EXIT_CODES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = _Parser("daskjl", description=sys.modules["daskjl"].__doc__, **style)
    parser.add_argument("--version", action="version", version=f"daskjl {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    cluster_keywords = keywords_of(ClusterSettings)
    for name, function in COMMANDS.items():
        summary = (function.__doc__ or "").partition("\n")[0].replace("`", "")
        command = commands.add_parser(name, help=summary, description=summary, **style)
        for keyword in keywords_of(function).values():
            if keyword.types != ["Projection"]:
                _add(command, keyword)
        cluster = command.add_argument_group("cluster")
        for key in FLAG_KEYS if name != "status" else ():
            _add(cluster, cluster_keywords[key])
    for each in (parser, *commands.choices.values()):
        for name, text in OUTPUT_FLAGS.items():
            each.add_argument(name, action="store_true", help=text)
    return parser


def _add(parser: argparse._ActionsContainer, keyword: Keyword) -> None:
    name, default = keyword.parameter.name, keyword.parameter.default
    text = keyword.summary.replace("`", "").replace("%", "%%")
    text += f" One of: {', '.join(keyword.choices)}." * bool(keyword.choices)
    text += f" Default: {default}." * (type(default) in (int, float, str))
    if name in POSITIONAL:
        counts = ("+", "*") if name == "source" else (None, "?")
        parser.add_argument(name, metavar=POSITIONAL[name], nargs=counts[not keyword.is_required], help=text)
    else:
        form = FORMS.get(name) or FORMS.get(keyword.types[0], {})
        parser.add_argument(flag(name), dest=name, required=keyword.is_required, help=text, **form)
