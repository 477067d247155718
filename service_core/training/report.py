"""What an import says of the model that it chose."""

import math
from typing import Any

from service_core.training.search import FEWEST_HELD_OUT, Trained


def training_report(trained: Trained) -> dict[str, Any]:
    facts = trained.settings._asdict() | {"rank": trained.factors.items.shape[1], "held_out": trained.held_out}
    if trained.settings.algorithm == "svd":
        del facts["alpha"], facts["regularization"]
    if trained.result and trained.popular:
        own, popular = (
            {"hit_rate": round(each.hit_rate, 4), "ndcg": round(each.ndcg, 4)}
            for each in (trained.result, trained.popular)
        )
        facts |= own | {"most_popular": popular}
    return facts


def warning_about(trained: Trained) -> str | None:
    if not (trained.result and trained.popular):
        return (
            f"There is too little data to tell whether the model is good: that takes {FEWEST_HELD_OUT} users with two "
            f"or more events above 0, and the log has {trained.held_out}."
        )
    gain, rate = trained.result.hit_rate - trained.popular.hit_rate, trained.popular.hit_rate
    if gain <= 0:
        return "The model does not beat a list of the most popular items."
    if gain < 2 * math.sqrt(rate * (1 - rate) / trained.held_out):
        return "The model does not clearly beat a list of the most popular items: its lead could be chance."
    return None
