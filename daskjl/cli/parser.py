"""The commands and their flags, derived from the functions. A flag that is left out is not passed on."""

import argparse
import difflib
import inspect
import json
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from daskjl.api.append import append
from daskjl.api.declarations import Keyword, keywords_of
from daskjl.api.nearest import nearest
from daskjl.api.plan import plan
from daskjl.api.project import project
from daskjl.api.status import status
from daskjl.api.sweep import sweep
from daskjl.api.tune import tune
from daskjl.api.verify import verify
from daskjl.checks import unmistakable
from daskjl.cli import help_texts
from daskjl.errors import InputError
from daskjl.execution.settings import FLAG_KEYS, ClusterSettings
from daskjl.jobs.demo import demo
from daskjl.jobs.run import run
from daskjl.spelling import flag
from daskjl.version import __version__

if TYPE_CHECKING:
    from daskjl.operations.result import Result

COMMANDS: dict[str, Callable[..., "Result"]] = {
    function.__name__: function for function in (project, append, verify, nearest, status, run, plan, tune, sweep, demo)
}
SOURCES = {"source": "SOURCE", "rows": "SOURCE", "queries": "QUERIES"}
"""Arguments that may be several paths."""

POSITIONAL = {**SOURCES, "target": "TARGET", "job": "JOB.toml", "folder": "FOLDER"}
OUTPUT_FLAGS = {
    "--json": "Print one JSON object instead of the summary.",
    "--quiet": "No progress and no notes; warnings and errors still show.",
    "--debug": "Show tracebacks and the cluster's logs.",
}

VERIFIER_FLAGS = ("mode", "pairs", "cache", "neighbours", "metric", "html")
"""A function with the keyword `verify` takes these in a mapping. Its command has a flag for each."""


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
    "WeightsLike": {"metavar": "FILE.npy|NAME"},
    "Duration": {"metavar": "TIME"},
    "Size": {"metavar": "SIZE"},
    "Mapping": {"metavar": "KEY=VALUE", "type": storage_option, "action": "append"},
    **{name: {"metavar": "NAME"} for name in ("batch", "column", "ids", "row_dimension", "label_column", "dtype")},
    "dims": {"metavar": "K,K,..."},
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
        "add_help": False,
        "allow_abbrev": False,
        "argument_default": argparse.SUPPRESS,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    epilog = f"{help_texts.EXIT_CODES}\n\n`daskjl COMMAND --help` tells more. To try daskjl out, run: daskjl demo"
    description = f"{sys.modules['daskjl'].__doc__}\n\n{help_texts.TERMS}"
    parser = _Parser("daskjl", description=description, epilog=epilog, **style)
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    version = f"daskjl {__version__}"
    _add_output_flags(parser).add_argument("--version", action="version", version=version, help="Show the version.")
    for name, function in COMMANDS.items():
        summary, keywords = (function.__doc__ or "").partition("\n")[0].replace("`", ""), _keywords(function)
        sources = [SOURCES[key] for key, each in keywords.items() if key in SOURCES and _is_positional(each)]
        description = help_texts.description(summary, sources)
        command = commands.add_parser(
            name, help=summary, description=description, epilog=help_texts.epilog(name), **style
        )
        titles = ("arguments", help_texts.COMMON, *help_texts.TOPICS, help_texts.OTHER, help_texts.CLUSTER)
        groups = {title: command.add_argument_group(title) for title in titles}
        required = []
        for key, keyword in keywords.items():
            title = "arguments" if _is_positional(keyword) else help_texts.group_of(name, key, flag(key))
            action = _add(groups[help_texts.CLUSTER if key in FLAG_KEYS else title], keyword)
            required += [action] * (action.required or _is_positional(keyword))
        command.usage = " ".join(["%(prog)s", *map(_usage, required), "[options]"])
        _add_output_flags(command)
    return parser


def _keywords(function: Callable[..., Any]) -> dict[str, Keyword]:
    """Those of the function that can be typed, and those that stand for its `verify` and its `client`."""
    keywords = {name: each for name, each in keywords_of(function).items() if each.types != ["Projection"]}
    for name, each in keywords_of(project).items():
        if name in keywords and keywords[name].summary == "As for `project`.":
            keywords[name] = keywords[name]._replace(summary=each.summary)
    if "verify" in keywords:
        for name, each in keywords_of(verify).items():
            if name in VERIFIER_FLAGS:
                keywords[name] = each._replace(summary=f"{each.summary} Implies --verify.")
    if "client" in inspect.signature(function).parameters:
        keywords |= {name: keywords_of(ClusterSettings)[name] for name in FLAG_KEYS}
    return keywords


def _is_positional(keyword: Keyword) -> bool:
    parameter = keyword.parameter
    return parameter.name in POSITIONAL and (keyword.is_required or parameter.name != "rows")


def _add(group: argparse._ArgumentGroup, keyword: Keyword) -> argparse.Action:
    name, default = keyword.parameter.name, keyword.parameter.default
    text = keyword.summary.replace("`", "").replace("%", "%%")
    text += f" One of: {', '.join(keyword.choices)}." * bool(keyword.choices)
    text += f" Default: {default}." * (isinstance(default, int | float | str) and not isinstance(default, bool))
    if _is_positional(keyword):
        counts = ("+", "*") if name in SOURCES else (None, "?")
        return group.add_argument(name, metavar=POSITIONAL[name], nargs=counts[not keyword.is_required], help=text)
    form = FORMS.get(name) or FORMS.get(keyword.types[0], {"metavar": "NAME"} if keyword.choices else {})
    return group.add_argument(flag(name), dest=name, required=keyword.is_required, help=text, **form)


def _usage(action: argparse.Action) -> str:
    words = " ".join([*action.option_strings, str(action.metavar or action.dest.upper())])
    return {"+": f"{words}...", "*": f"[{words}...]", "?": f"[{words}]"}.get(str(action.nargs), words)


def _add_output_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group(help_texts.OUTPUT)
    for name, text in OUTPUT_FLAGS.items():
        group.add_argument(name, action="store_true", help=text)
    group.add_argument("-h", "--help", action="help", help="Show this help.")
    return group
