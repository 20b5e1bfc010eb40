"""Commands that a person can paste into a POSIX shell."""

import os
import shlex
from collections.abc import Mapping, Sequence

from daskjl.sources.source import Source


def source_word(source: Source) -> str:
    """What to type for a source. An object in memory has no path, and gets a placeholder."""
    return source.identity() if source.location else "SOURCE"


def command_line(command: str, paths: Sequence[str], options: Mapping[str, object]) -> str:
    """`options` are keywords of the command's function. None and False are left out; True is a bare switch."""
    words = ["daskjl", command, *map(_quoted, paths)]
    for keyword, value in options.items():
        flag = f"--{keyword.replace('_', '-')}"
        if value is True:
            words.append(flag)
        elif value is not None and value is not False:
            text = str(value)
            words.append(f"{flag}{'=' if text.startswith('-') else ' '}{_quoted(text)}")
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
