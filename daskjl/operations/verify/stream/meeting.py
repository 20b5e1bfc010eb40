"""After the pass: the sampled rows all meet, and the witnesses meet as their roster says. A task takes two pieces."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.distortion.rows import spans
from daskjl.distortion.sampling import find_sorted
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.pairs import Checked, Measurement
from daskjl.distortion.stream.roster import Roster
from daskjl.distortion.tally import Criteria, Tally
from daskjl.operations.verify.comparison import WORK_SHARE, Comparison
from daskjl.operations.verify.settings import pair_count
from daskjl.operations.verify.stream.pieces import Opened, Origin, Piece, opened

_NIGHT_SHARE = 1 / 16
_CHEAP_VALUES = 10**8

_BYTES_PER_PAIR = 120
_MOST_PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Agenda:
    """What tells a task which pairs are due, and which were counted elsewhere."""

    design: Design
    criteria: Criteria

    rows: Dense
    marks: Dense
    """Of the fresh witnesses and sampled rows."""

    known: Dense
    """Pairs that are counted already, beside those of the pass."""

    most_pairs: int

    def marks_of(self, rows: Dense) -> Dense:
        marks = np.zeros(len(rows), np.int16)
        if len(self.rows):
            found, positions = find_sorted(self.rows, rows)
            marks[found] = self.marks[positions]
        return marks

    def strike_counted(self, table: Dense, left: Dense, right: Dense) -> None:
        """Clear the pairs that the pass has checked, and the known ones."""
        for view, rows, others in ((table, left, right), (table.T, right, left)):
            marks, other_marks = self.marks_of(rows), self.marks_of(others)
            picked = self.design.anchors_of(rows[marks != 0])
            found, j = find_sorted(others, picked.ravel())
            view[np.repeat(np.flatnonzero(marks), picked.shape[1])[found], j] = False
            listed, i = find_sorted(rows, self.known["i"])
            found, j = find_sorted(others, self.known["j"][listed])
            view[i[found], j] = False
            i, j = self.design.following(rows, others)
            local = self.design.are_local(rows[i], others[j], marks[i], other_marks[j])
            view[i[local], j[local]] = False


class Met(NamedTuple):
    checked: Checked

    sample: Tally
    sample_worst: Checked
    """Of all sampled pairs, also those that were counted elsewhere."""

    def __add__(self, other: Any) -> "Met":
        return Met(*(own + added for own, added in zip(self, other, strict=True)))


def meet(
    comparison: Comparison,
    agenda: Agenda,
    sample: list[Piece],
    witnesses: list[Piece],
    entries: Dense,
    budget: int,
    floor: float,
    *,
    everyone: bool,
) -> Met:
    """Unless `everyone` meets, two witnesses from the cache do not. `floor` is that of the worst pairs so far."""
    runner, met = comparison.runner, Met(Checked(), Tally(), Checked())
    shared = runner.keep(_itself, agenda)
    count = len(entries)
    outlines, new = [], sum(len(piece.rows) for piece in witnesses if piece.entry is None)
    if not everyone and new * count <= min(budget, max(_NIGHT_SHARE * budget, _CHEAP_VALUES / comparison.row_values)):
        budget = pair_count(count)  # the few new witnesses can meet all others
    if pair_count(count) > max(budget, 0):
        outlines = [runner.keep(_outlines, piece.handle) for piece in witnesses]
    roster = runner.keep(_roster, shared, entries, budget, outlines)

    old = 0 if everyone else sum(piece.entry is not None for piece in witnesses)
    tiles = pair_count(len(sample) + 1) + pair_count(len(witnesses) + 1) - pair_count(old + 1)

    def jobs() -> Iterator[tuple[Any, ...]]:
        for pieces, due in ((sample, None), (witnesses, roster)):
            for left, right in combinations_with_replacement(pieces, 2):
                if due is None or everyone or left.entry is None or right.entry is None:
                    floors = max(floor, met.checked.floor), met.sample_worst.floor
                    yield shared, due, left.handle, None if right is left else right.handle, *floors

    with runner.progress.stage("Comparing witnesses", tiles, "parts") as advance:
        for _, part in comparison.map(_meet, jobs()):
            met += part
            advance(1)
    return met


def most_pairs(comparison: Comparison) -> int:
    return min(int(WORK_SHARE * comparison.memory / _BYTES_PER_PAIR), _MOST_PAIRS_AT_ONCE)


def _itself(agenda: Agenda) -> Agenda:
    return agenda


def _outlines(piece: Opened | Origin) -> tuple[Dense, Dense]:
    points, used, _ = opened(piece)
    return points.rows[used], points.outlines()[used]


def _roster(agenda: Agenda, entries: Dense, budget: int, parts: list[tuple[Dense, Dense]]) -> Roster:
    outlines = np.zeros((len(entries), parts[0][1].shape[1] if parts else 0))
    for rows, values in parts:
        outlines[np.searchsorted(entries["row"], rows)] = values
    return Roster.of(entries, outlines, budget, agenda.design)


def _meet(
    agenda: Agenda,
    roster: Roster | None,
    first: Opened | Origin,
    second: Opened | Origin | None,
    floor: float,
    sample_floor: float,
) -> Met:
    """Without a roster, the pieces are of the sample."""
    left = opened(first)
    right = left if second is None else opened(second)
    if len(right.used) > len(left.used):
        left, right = right, left
    rows, others = left.points.rows[left.used], right.points.rows[right.used]
    if roster is None:
        due = np.ones((len(rows), len(others)), bool)
    else:
        due = roster.meetings(rows, others)
        due[np.ix_(agenda.design.is_sampled(rows), agenda.design.is_sampled(others))] = False
    due = np.tril(due, -1) if second is None else due
    is_new = due if roster is not None else due.copy()
    agenda.strike_counted(is_new, rows, others)

    met = Met(Checked(), Tally(), Checked())
    listed = np.flatnonzero(due)
    for batch in spans(len(listed), agenda.most_pairs):
        check_deadline()
        pairs = listed[batch.start : batch.stop]
        i, j = np.divmod(pairs, len(others))
        measured = Measurement(left.points, right.points, left.used[i], right.used[j], agenda.criteria)
        floor = max(floor, met.checked.floor)
        if roster is not None:
            met += Met(measured.checked(floor), Tally(), Checked())
            continue
        worst = measured.checked(max(sample_floor, met.sample_worst.floor))
        met += Met(measured.checked(floor, is_new.ravel()[pairs]), measured.tally(), worst)
    return met
