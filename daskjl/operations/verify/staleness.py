"""Telling a violation from a source that has changed since it was projected."""

from daskjl.operations.verify.report import Verification
from daskjl.sources.source import Source
from daskjl.storage.nodes import node_at
from daskjl.targets.array import TargetArray
from daskjl.targets.receipts import honoured_receipts
from daskjl.targets.record import Record


def changed_worst_row(report: Verification, source: Source, target: Source, record: Record) -> int | None:
    """Otherwise the report would blame the matrix, and suggest a larger k."""
    if report.verdict != "violated" or report.worst is None or source.location is None or target.location is None:
        return None
    node = node_at(target.location) if record.source["identity"] == source.identity() else None
    if node is None or (array := TargetArray.from_node(target.location, node)) is None:
        return None
    rows = report.worst.i, report.worst.j
    bands = [row // array.band_rows for row in rows]
    receipts = honoured_receipts(array, bands, thorough=False)
    for row, band, receipt in zip(rows, bands, receipts, strict=True):
        (now,) = source.fingerprints([array.rows_of(band)])
        if receipt is not None and receipt.source_files != now.digest:
            return row
    return None
