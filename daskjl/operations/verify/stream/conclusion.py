"""From the end of the pass to the findings, and to what the cache keeps."""

from dataclasses import replace

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.pairs import Checked, distinct, worst_first
from daskjl.distortion.stream.rate import clean_bound, sample_bound
from daskjl.distortion.tally import Tally
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.settings import pair_count
from daskjl.operations.verify.stream.duplicates import Closest, read_pairs, worth_reading
from daskjl.operations.verify.stream.hearing import Hearing
from daskjl.operations.verify.stream.meeting import Agenda, meet, most_pairs
from daskjl.operations.verify.stream.nights import Night
from daskjl.operations.verify.stream.pieces import Gatherer, rows_read_for

# Shares of the budget. The pass takes at most a half, and the sample a quarter.
_DUPLICATES_SHARE = 1 / 16
_REMEMBERED_SHARE = 1 / 8


def conclude(
    comparison: Comparison,
    hearing: Hearing,
    night: Night,
    holders: dict[str, Dense],
    closest: Closest,
    confidence: float,
) -> Findings:
    design, criteria, runner = hearing.design, comparison.criteria, comparison.runner
    entries, fresh_sample = hearing.shortlist.entries(), np.concatenate(hearing.sampled)
    sampled = _sample(
        design, np.concatenate([fresh_sample["row"], *(kept.rows for kept in night.pieces(sampled=True))])
    )
    nbytes = (len(entries) + len(sampled)) * comparison.nbytes / design.rows
    stay = nbytes <= hearing.setup.holding_room * len(holders)
    gatherer = Gatherer(comparison, hearing.token, night.cache, holders, stay)
    sample = gatherer.gather(sampled, night.pieces(sampled=True))
    witnesses = gatherer.gather(entries["row"], night.pieces(sampled=False))

    seams = np.array(hearing.seams.unread, np.int64)
    hearing.add_seams(read_pairs(comparison, seams - 1, seams))
    fresh_rows = sum(map(len, hearing.fresh))
    close = worth_reading(closest.candidates, comparison, fresh_rows, int(_DUPLICATES_SHARE * design.budget))
    known = distinct([read_pairs(comparison, close["i"], close["j"]), _remembered(night.pairs(), design)])
    checked = hearing.checked + Checked.of(known, criteria)

    marked = [np.concatenate([entries[name], fresh_sample[name]]) for name in ("row", "mark")]
    rows, firsts = np.unique(marked[0], return_index=True)
    agenda = Agenda(design, criteria, rows, marked[1][firsts], known, most_pairs(comparison))
    budget = design.budget - checked.pairs - pair_count(len(sampled))
    met = meet(comparison, agenda, sample, witnesses, entries, budget, checked.floor, everyone=night.everyone_meets)
    checked += met.checked
    comparison.source_rows.add(rows_read_for(runner, sample + witnesses))

    skipped = night.skipped(hearing.skipped)
    unbiased = replace(met.sample, worst=met.sample_worst.tally(criteria).worst)
    findings = Findings(checked.tally(criteria), unbiased, rows_skipped=int(skipped.sum()))
    # The anchors speak only for the rows from which they were drawn.
    findings = _with_rate(findings, design, len(sampled), 0 if night.reuse else len(design.anchors), confidence)
    if night.cache is not None:
        pieces = gatherer.save(sample, sampled=True), gatherer.save(witnesses, sampled=False)
        if pieces[0] is None or pieces[1] is None or not closest.saved:
            night.give_up()
            return findings
        night.keep(
            skipped=skipped,
            entries=entries,
            sample_share=design.sample_share,
            pieces=pieces[0] + pieces[1],
            sketches=closest.kept,
            pairs=distinct([checked.worst, checked.split, known, *hearing.suspects]),
            worst=checked.worst,
            findings=findings,
        )
    return findings


def _sample(design: Design, rows: Dense) -> Dense:
    """As the rows grow, a smaller share of them is sampled."""
    rows = rows[design.is_sampled(rows)]
    return np.sort(rows[np.argsort(design.lottery(rows))[: design.most_sampled]])


def _remembered(pairs: Dense, design: Design) -> Dense:
    """All of them, unless the budget is tiny."""
    most = max(min(int(_REMEMBERED_SHARE * design.budget), design.rows // 8 + 1000) // 2, 1)
    return distinct([worst_first(pairs[pairs["before"] > 0], most), pairs[pairs["before"] == 0][:most]])


def _with_rate(findings: Findings, design: Design, sampled: int, anchors: int, confidence: float) -> Findings:
    sample: Tally = findings.unbiased
    rate = sample.violations / max(sample.pairs, 1)
    upper = sample_bound(rate, sampled, design.rows - findings.rows_skipped, confidence)
    if not findings.checked.violations:
        upper = min(upper, clean_bound(sampled, anchors, design.picks, design.rows, findings.rows_skipped, confidence))
    return replace(findings, rate=rate, rate_upper=upper)
