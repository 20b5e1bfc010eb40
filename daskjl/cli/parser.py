"""The commands and their flags. A flag that is left out is not passed on, so defaults live with the functions."""

import argparse
import json
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

from daskjl.checks import unmistakable
from daskjl.errors import InputError
from daskjl.version import __version__

METHODS = "srht (default), gaussian, rademacher, achlioptas, orthogonal, sparse, countsketch or fjlt"

EXIT_CODES = """exit codes:
  0  done
  1  a violation was found
  2  bad input or usage
  3  the run failed and may succeed later
  128 + signal: interrupted"""


def whole(text: str) -> int:
    """Also in the form 1e6."""
    try:
        if (number := Decimal(unmistakable(text))).adjusted() < 100 and number == int(number):
            return int(number)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except (ArithmeticError, ValueError):
        pass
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


def value(metavar: str, text: str, kind: Any = str) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, "type": kind}


def switch(text: str) -> dict[str, Any]:
    return {"action": "store_true", "help": text}


FLAGS: dict[str, dict[str, Any]] = {
    "source": value("SOURCE", "a Zarr array or group, an AnnData store, a .npy or .npz file; a path or a URL"),
    "target": value("TARGET", "the Zarr array of projected rows"),
    "job": value("JOB.toml", "the job file"),
    "folder": {**value("FOLDER", "where to put its files (default daskjl-demo)"), "nargs": "?"},
    "--rows": value("N", "rows of a source that is not at hand", whole),
    "--columns": value("D", "its columns", whole),
    "--eps": value("E", "the distortion allowed: squared distances stay within a factor 1 ± E", float),
    "--k": value("K", "columns of the target", whole),
    "--like": value("OTHER_TARGET", "project into the same space as this target"),
    "--method": value("M", f"{METHODS}; for project also isometry"),
    "--s": value("S", "entries for each source column, with the method sparse", whole),
    "--seed": value("S", "the seed (default 0)", whole),
    "--dtype": value("T", "float32 or float64 (default float64 for float64 sources, else float32)"),
    "--bound": value("B", "how eps gives k: exact (default), dasgupta-gupta, arriaga-vempala or simple"),
    "--delta": value("P", "the chance of any violation that the bound allows (exact: 0.01)", float),
    "--expected-rows": value("N", "size k for this many rows, if more are to come", whole),
    "--non-finite": value("POLICY", "NaN and infinity: error (default), zero, or skip their rows"),
    "--strict": switch("refuse a source with absent chunks"),
    "--checksum": switch("detect changes by content, not by file size and time"),
    "--verify": switch("verify the target, and store the result with it"),
    "--attempts": value("N", "verify, and after a violation try the next seed, up to N seeds", whole),
    "--overwrite": switch("replace the Zarr array at TARGET"),
    "--accept-vanished": switch("go on although most chunks that were there last time are gone"),
    "--mode": value("MODE", "auto (default), sample, search or exact"),
    "--pairs": value("N", "check at most this many pairs", whole),
    "--confidence": value("P", "of the upper bounds (default 0.95)", float),
    "--html": value("FILE", "also write a page with pictures"),
    "--dims": {**value("K,K,...", "the values of k to try"), "required": True},
    "--trials": value("N", "seeds for each method and k (default 10)", whole),
    "--methods": value("M,M", f"methods to compare: {METHODS}"),
    "--sample-rows": value("N", "rows in the sample (default 2000, fewer if they are large)", whole),
    "--labels": value("FILE", "the class of each row: .npy, Zarr array, AnnData obs column or CSV"),
    "--label-column": value("NAME", "the column that holds the labels, by name or by number from 1"),
    "--rule": value("RULE", "how ten neighbours vote: majority (default), or any: positive if any neighbour is"),
    "--positive": value("LABEL", "the positive label (default: the rarer of two)"),
    "--clusters": value("N", "clusters for the k-means cost (default 10)", whole),
    "--distortion-only": switch("leave out neighbours and k-means"),
    "--tries": value("N", "projections to try", whole),
    "--deadline": value("TIME", "stop with exit code 3 after this long, such as 90m; finished work is kept"),
    "--storage-option": {**value("KEY=VALUE", "for fsspec; may be repeated", storage_option), "action": "append"},
}

CLUSTER_FLAGS = {
    "--scheduler": {**value("ADDRESS", "run on this Dask scheduler"), "dest": "address"},
    "--scheduler-file": value("FILE", "or on the one that wrote this file"),
    "--tls-ca-file": value("FILE", "the certificate authority of a tls:// scheduler"),
    "--tls-cert": value("FILE", "this client's certificate"),
    "--tls-key": value("FILE", "and its key"),
    "--worker-wait": value("TIME", "give up after this long without a worker (default 300 seconds)"),
    "--workers": value("N", "processes of the embedded cluster (default one a core); 0 runs in this thread", whole),
    "--threads": value("N", "threads of each (default 1)", whole),
    "--memory": value("SIZE", "memory of each, such as 4GB (default an equal share)"),
}

COMMANDS = {
    "plan": (
        "Work out k or eps, sizes, tasks and memory, without reading any data.",
        "source --rows --columns --eps --k --bound --delta --expected-rows --method --s --dtype --storage-option",
    ),
    "project": (
        "Project a source into a target. Run it again to resume, or to catch up with a changed source.",
        "source target --eps --k --like --method --s --seed --dtype --bound --delta --expected-rows --non-finite "
        "--strict --checksum --verify --attempts --overwrite --accept-vanished --storage-option",
    ),
    "verify": (
        "Measure how much the distances between rows changed, and find the worst pair.",
        "source target --eps --mode --pairs --confidence --seed --non-finite --html --storage-option",
    ),
    "sweep": (
        "Compare values of k on a sample: distortion, neighbours, clustering, accuracy.",
        "source --dims --eps --trials --methods --s --seed --sample-rows --labels --label-column --rule --positive "
        "--clusters --distortion-only --non-finite --html --storage-option",
    ),
    "tune": (
        "Find a small k, and a seed, at which eps holds on this data.",
        "source --eps --method --s --seed --tries --dtype --mode --pairs --confidence --non-finite --storage-option",
    ),
    "run": ("Run a job file: project, verify, write reports.", "job --deadline"),
    "status": ("Tell whether a target is complete, incomplete or stale.", "target --storage-option"),
    "demo": ("Project and verify the word counts of Python's own library.", "folder"),
}

EXCEPTIONS: dict[tuple[str, str], dict[str, Any]] = {
    ("plan", "source"): {"nargs": "?"},
    ("tune", "--eps"): {"required": True},
}


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "allow_abbrev": False,
        "argument_default": argparse.SUPPRESS,
        "epilog": EXIT_CODES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    description = "Shrink huge matrices, keep the distances between their rows, and verify it."
    parser = argparse.ArgumentParser("daskjl", description=description, **style)
    parser.add_argument("--version", action="version", version=f"daskjl {__version__}")
    _add_output_flags(parser)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (summary, flags) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, **style)
        for flag in flags.split():
            keywords = {**FLAGS[flag], **EXCEPTIONS.get((name, flag), {})}
            if keywords.get("nargs") == "?":
                del keywords["type"]  # or argparse converts its own marker for "left out"
            command.add_argument(flag, **keywords)
        _add_output_flags(command)
        if name != "status":
            cluster = command.add_argument_group("cluster")
            for flag, keywords in CLUSTER_FLAGS.items():
                cluster.add_argument(flag, **keywords)
    return parser


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", **switch("print one JSON object instead of the summary"))
    parser.add_argument("--quiet", **switch("no progress and no notes; warnings and errors still show"))
    parser.add_argument("--debug", **switch("show tracebacks and the cluster's logs"))
