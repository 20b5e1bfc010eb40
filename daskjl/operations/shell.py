"""Commands that a person can paste into a POSIX shell."""

import os
import shlex
from collections.abc import Mapping, Sequence

from daskjl.operations.preprocessed import Preprocessed
from daskjl.sources.source import Source
from daskjl.spelling import flag


def command_on(source: Source, command: str, others: Sequence[str], options: Mapping[str, object]) -> str:
    """A command that reads `source` in just this way. An object in memory has no path, and gets a placeholder."""
    paths = source.files or [source.identity() if source.location else "SOURCE"]
    steps = ",".join(source.preprocessor.steps) if isinstance(source, Preprocessed) else None
    return command_line(command, [*paths, *others], {**options, **source.options, "preprocess": steps})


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
