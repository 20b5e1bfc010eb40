"""One self-contained HTML page for a verification or a sweep."""

import os
import unicodedata
from datetime import UTC, datetime
from importlib.resources import files
from typing import TYPE_CHECKING

from daskjl.errors import InputError
from daskjl.reports.output import HTML, check_output_path, write_output
from daskjl.version import __version__

if TYPE_CHECKING:
    from daskjl.operations.result import Result

_DIRECTION_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def check_page_path(path: str | os.PathLike[str]) -> None:
    check_output_path(path, HTML)


def write_page(result: "Result", path: str | os.PathLike[str], command: str | None = None) -> None:
    """`command` replaces the one that is built from the result."""
    write_output(path, HTML, render(result, command))


def render(result: "Result", command: str | None = None) -> str:
    # matplotlib takes a while to import, and `check_page_path` should answer at once.
    import jinja2

    from daskjl.operations.sweep.report import Sweep
    from daskjl.operations.verify.report import Verification
    from daskjl.reports.content import sweep_content, verification_content
    from daskjl.reports.drawing import PALETTE, house_style, inline_svg

    if not isinstance(result, Sweep | Verification):
        raise InputError(f"A page shows a verification or a sweep, not {type(result).__name__}.")
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: files("daskjl.reports").joinpath(name).read_text(encoding="utf-8")),
        autoescape=True,
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with house_style():
        content = sweep_content(result) if isinstance(result, Sweep) else verification_content(result)
        return environment.get_template("page.html").render(
            result=result,
            content=content,
            command=command or content.command,
            palette=PALETTE,
            inline_svg=inline_svg,
            version=__version__,
            written=datetime.now(UTC).strftime("%Y-%m-%d at %H:%M UTC"),
        )


def _visible(value: object) -> object:
    """Spell out what a page cannot hold or would hide: control characters, and bytes of undecodable file names."""
    if type(value) is not str or value.isprintable():
        return value
    return "".join(map(_spelled, value))


def _spelled(letter: str) -> str:
    if "\udc80" <= letter <= "\udcff":
        return f"\\x{ord(letter) - 0xDC00:02x}"
    hidden = unicodedata.category(letter) in ("Cc", "Cs") or letter in _DIRECTION_CONTROLS
    return letter.encode("unicode_escape").decode() if hidden else letter
