"""Telling a violation from a source that has changed since it was projected."""

from daskjl.errors import warn
from daskjl.operations.verify.report import Verification
from daskjl.sources.source import Source
from daskjl.storage.nodes import node_at
from daskjl.targets.array import TargetArray
from daskjl.targets.receipts import honoured_receipts
from daskjl.targets.record import Record


def warn_if_worst_rows_changed(report: Verification, source: Source, target: Source, record: Record) -> None:
    """Otherwise the report would blame the matrix, and suggest a larger k."""
    if report.verdict != "violated" or report.worst is None or source.location is None or target.location is None:
        return
    node = node_at(target.location) if record.source["identity"] == source.identity() else None
    if node is None or (array := TargetArray.from_node(target.location, node)) is None:
        return
    rows = report.worst.i, report.worst.j
    bands = [row // array.band_rows for row in rows]
    receipts = honoured_receipts(array, bands, thorough=False)
    for row, band, receipt in zip(rows, bands, receipts, strict=True):
        (now,) = source.fingerprints([array.rows_of(band)])
        if receipt is not None and receipt.source_files != now.digest:
            warn(
                f"The target is stale: the files of {source.name} that hold row {row}, of the worst pair, have "
                "changed since they were projected. Run the same `daskjl project` command again, then verify."
            )
            return
