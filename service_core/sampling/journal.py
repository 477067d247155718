"""Lets a long run of a sampler be watched, and taken up again after a crash."""

from typing import NamedTuple

import numpy as np


class Drawn(NamedTuple):
    """A run between two chunks. The tally's table is kept slot for slot, since its order breaks ties."""

    slots: np.ndarray
    votes: np.ndarray
    drawn: int
    closed: int


class Journal:
    """This one keeps nothing."""

    def last(self) -> Drawn | None:
        """Return a state of an earlier try at the same run."""
        return None

    def note(self, state: Drawn) -> None:
        """See the state after a chunk. Its arrays change once this returns."""


NO_JOURNAL = Journal()
