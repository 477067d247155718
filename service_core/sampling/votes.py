"""What a sampler hands to the rescoring stage."""

from typing import Any, NamedTuple

import numpy as np


class Votes(NamedTuple):
    """Distinct keys (rows, or pairs of rows), their total votes, and facts about the run."""

    keys: np.ndarray
    totals: np.ndarray
    stats: dict[str, Any]
