"""Checking every pair, but for those that an earlier run has checked, even one that was killed.

The rows are cut into groups, and the cache holds a tally for each two. A certificate must not rest on the times of
files, so a tally counts only if the values of its rows, in source and target, still have the digest that they had.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.distortion.tally import Tally
from daskjl.operations.verify.cache import Cache
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.exact import LEAST_BAND_ROWS, Tile, check_tiles
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.reading import Selection

# A changed row costs its group's pairs, and the cache grows with the square of the groups.
_GROUPS, _MOST_GROUPS = 16, 64


class CheckedTile(NamedTuple):
    """An entry of the cache. Its ranges end early where the rows did."""

    left: range
    right: range
    digest: str
    tally: Tally


def check_new_pairs(comparison: Comparison, cache: Cache) -> Findings:
    height = _group_rows(comparison, cache)
    groups, digests = list(spans(comparison.source.rows, height)), _row_digests(comparison)
    tiles = {f"{g}-{h}": Tile(groups[g], groups[h]) for h in range(len(groups)) for g in range(h + 1)}

    def digest_of(left: range, right: range) -> str:
        return hashlib.sha256(b"".join(digests[rows.start : rows.stop].tobytes() for rows in (left, right))).hexdigest()

    def load(name: str) -> CheckedTile | None:
        entry = cache.load(name)
        fits = entry is not None and all(
            was.start == now.start and was.stop <= now.stop for was, now in zip(entry, tiles[name], strict=False)
        )
        return entry if fits and entry.digest == digest_of(entry.left, entry.right) else None

    total, found, partial = Tally(), {}, {}
    for name in sorted(tiles.keys() & set(cache.names())):
        if entry := load(name):
            total, found[name] = total + entry.tally, Tile(entry.left, entry.right)
            if found[name] != tiles[name]:
                partial[name] = entry.tally

    names = [name for name in tiles if found.get(name) != tiles[name]]
    work = [_remainder(tiles[name], found.get(name)) for name in names]
    writable = not names or cache.save("height", height)
    for position, tally, as_digested in check_tiles(comparison, work, height, digests):
        name, total = names[position], total + tally
        if writable and as_digested:
            tally += partial.pop(name, Tally())
            writable = cache.save(name, CheckedTile(*tiles[name], digest_of(*tiles[name]), tally))
    if not writable:
        cache.warn_unwritten()
    cache.keep_only([*tiles, "height"])
    reused = sum(len(comparison.rows_in(rows)) for rows in _reused(found, len(groups)))
    return Findings(total, total, rows_reused=reused)


def _group_rows(comparison: Comparison, cache: Cache) -> int:
    """That of the cache, until the corpus has outgrown it."""
    rows, height = comparison.source.rows, cache.load("height")
    if height is not None and rows <= _MOST_GROUPS * height:
        return int(height)
    height, chunk = max(-(-rows // _GROUPS), LEAST_BAND_ROWS), comparison.source.chunk_rows
    return -(-height // chunk) * chunk if chunk <= 2 * height else height


def _row_digests(comparison: Comparison) -> Dense:
    """Zeros for a row that is skipped."""
    digests = np.zeros((comparison.source.rows, 2), np.uint64)
    jobs = ((comparison.select(rows),) for rows in comparison.bands(comparison.streaming_height(512)))
    with comparison.runner.progress.stage("Looking for changes", comparison.rows, nbytes=comparison.nbytes) as advance:
        for _, (rows, found) in comparison.map(_digest_band, jobs):
            digests[rows] = found
            advance(len(rows))
    return digests


def _digest_band(selection: Selection) -> tuple[Dense, Dense]:
    return selection.rows, selection.open().digests()


def _remainder(tile: Tile, done: Tile | None) -> list[Tile]:
    if done is None:
        return [tile]
    new_left, new_right = range(done.left.stop, tile.left.stop), range(done.right.stop, tile.right.stop)
    return [Tile(done.left, new_right), Tile(new_left, new_right if tile.left == tile.right else tile.right)]


def _reused(found: dict[str, Tile], groups: int) -> list[range]:
    """Rows whose pairs with each other all came from the cache."""
    reused: dict[int, range] = {}
    for h in range(groups):
        entries = [found.get(f"{g}-{h}") for g in [*reused, h]]
        if all(entries):
            reused[h] = min((entry.right for entry in entries if entry), key=len)
    return list(reused.values())
