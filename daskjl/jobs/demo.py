"""The command `demo`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from daskjl.api.project import project
from daskjl.choices import PathLike
from daskjl.errors import InputError

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.operations.project.report import Projected

EPS = 0.2


def demo(folder: PathLike = "daskjl-demo", *, client: ClientLike = None) -> Projected:
    """Project and verify the word counts of Python's own library.

    Parameters
    ----------
    folder : path
        Where to put its files.
    """
    from daskjl.jobs.word_counts import documents_in
    from daskjl.reports.page import write_page
    from daskjl.storage.location import Location
    from daskjl.targets.array import read_record

    home = Location.parse(folder)
    if not home.is_local:
        raise InputError(f"The demo needs a local folder, not {home}.")
    source, target, page = home / "words.zarr", home / "projected.zarr", home / "report.html"
    documents = documents_in(source)
    earlier = read_record(target)
    ours = earlier is not None and earlier.source["identity"] == str(source)
    result = project(source.path, target.path, EPS, verify={"mode": "exact"}, attempts=3, overwrite=ours, client=client)
    assert result.verification is not None
    write_page(result.verification, page.path)
    notes = ["Each row counts the words in one file of Python's library."]
    if worst := result.verification.worst:
        notes.append(f"The pair whose distance changed most: {documents[worst.i]} and {documents[worst.j]}.")
    return replace(result, notes=(*result.notes, *notes, f"The report with pictures: {page}"))
