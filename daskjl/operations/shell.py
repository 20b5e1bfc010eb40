"""Commands that a person can paste into a POSIX shell."""

import os
import shlex
from collections.abc import Mapping, Sequence

from daskjl.operations.preprocessed import Preprocessed
from daskjl.operations.verify.report import Verification
from daskjl.sources.source import Source
from daskjl.spelling import flag


def command_on(source: Source, command: str, others: Sequence[str], options: Mapping[str, object]) -> str:
    """A command that reads `source` in just this way. An object in memory has no path, and gets a placeholder."""
    paths = source.description.files or [source.identity() if source.location else "SOURCE"]
    steps = source.preprocessor.steps if isinstance(source, Preprocessed) else ()
    reading = {**source.description.options, "preprocess": ",".join(steps) or None}
    return command_line(command, [*paths, *others], {**options, **reading})


def verify_command(report: Verification, source: Source | None = None) -> str:
    """Only the `source` itself knows its files, and which column or dimension was chosen."""
    options = {
        "eps": report.eps,
        "mode": report.mode,
        "pairs": None if report.mode == "exact" else report.pairs_budget,
        "confidence": report.confidence,
        "seed": report.seed,
        "min_distance": report.min_distance,
        "neighbours": report.neighbours,
        "metric": "inner" if report.metric == "inner" else None,
        "non_finite": None if report.non_finite == "error" else report.non_finite,
        "preprocess": ",".join(report.preprocess) or None,
    }
    target = _path_or(report.target, "TARGET")
    if source is None:
        return command_line("verify", [_path_or(report.source, "SOURCE"), target], options)
    return command_on(source, "verify", [target], options)


def command_line(command: str, paths: Sequence[str], options: Mapping[str, object]) -> str:
    """`options` are keywords of the command's function. None and False are left out; True is a bare switch."""
    words = ["daskjl", command, *map(_quoted, paths)]
    for keyword, value in options.items():
        if value is True:
            words.append(flag(keyword))
        elif value is not None and value is not False:
            text = str(value)
            words.append(f"{flag(keyword)}{'=' if text.startswith('-') else ' '}{_quoted(text)}")
    return " ".join(words)


def _path_or(name: str, placeholder: str) -> str:
    """An object in memory has a description for a name."""
    return name if name.startswith("/") or "://" in name else placeholder


def _quoted(word: str) -> str:
    """Control characters and undecodable bytes survive neither a page nor a clipboard, so they are spelled out."""
    if word.isprintable():
        return shlex.quote(word)
    parts = (
        letter
        if letter.isprintable() and letter not in "\\'"
        else "".join(f"\\{byte:03o}" for byte in os.fsencode(letter))
        for letter in word
    )
    return f"$'{''.join(parts)}'"
