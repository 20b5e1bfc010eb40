"""What the client adds up while the pass goes on. It holds the witnesses' numbers and scores, never their rows."""

from collections import Counter
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.stream.pairs import Checked, distinct
from daskjl.distortion.stream.witnesses import ENTRY, Shortlist
from daskjl.operations.verify.stream.kept import merged, without
from daskjl.operations.verify.stream.listener import Heard, Setup
from daskjl.operations.verify.stream.seams import Seams


class Hearing:
    def __init__(self, setup: Setup, handle: Any, fresh: list[range], kept_entries: Dense) -> None:
        """`handle` is to the setup with what the scouts found. `fresh` are the rows for which no cache stands in."""
        self.setup, self._handle, self.fresh = setup, handle, fresh
        self.token, self.design = setup.token, setup.examiner.design
        self.heard: list[range] = []
        self.checked, self.seams, self.shortlist = Checked(), Seams(), Shortlist(self.design)
        self.sampled = [np.zeros(0, ENTRY)]
        self.suspects: list[Dense] = []

        self.skipped: Counter[int] = Counter()
        """By band for the cache; else all in one."""

        self.shortlist.add(kept_entries)
        self.shortlist.entries()

    def briefing(self) -> tuple[Any, ...]:
        return self._handle, self.shortlist.floors, self.checked.floor

    def take(self, heard: Heard) -> bool:
        """False if some of these rows were heard of before, or were thought to be unchanged."""
        if not heard.rows:
            return True
        if without([heard.rows], self.heard) != [heard.rows] or without([heard.rows], self.fresh):
            return False
        self.heard = merged([*self.heard, heard.rows])
        self.checked += heard.checked
        self.add_seams(distinct(self.seams.join(heard.seams.waiting)))
        self.seams.unread += heard.seams.unread
        self.shortlist.add(heard.entries)
        if self.shortlist.is_crowded:
            self.shortlist.entries()
        self.sampled.append(heard.sampled)
        if len(self.sampled) > 64:
            self.sampled = [np.concatenate(self.sampled)]
        self.suspects += [distinct(heard.suspects)] if heard.suspects else []
        self.skipped += heard.skipped if self.setup.caching else Counter({0: heard.skipped.total()})
        return True

    def add_seams(self, pairs: Dense) -> None:
        if len(pairs):
            self.checked += Checked.of(pairs, self.setup.examiner.criteria)
            self.suspects += [pairs] if self.setup.caching else []
