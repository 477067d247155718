"""A user vector from a history, by the formula of the trainer that fitted the items.

Every formula solves A x = sum of pull_j y_j over the history, so a score splits into one part per item.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from service_core.exact.clusters import chunks
from service_core.kernels.jit import NO_F64
from service_core.models.data import Trainer


class _Terms(NamedTuple):
    """A = (Y'Y if the trainer counts unseen items) + sum of stiffness_j y_j y_j' + ridge I."""

    pull: np.ndarray
    stiffness: np.ndarray | None = None  # None: A is the identity
    ridge: float = 0.0


def _implicit_als(ratings: np.ndarray, trainer: Trainer) -> _Terms:
    confidence = trainer.alpha * ratings
    return _Terms(np.maximum(confidence, 0), np.abs(confidence) - 1, trainer.regularization)


def _spark_implicit(ratings: np.ndarray, trainer: Trainer) -> _Terms:
    liked, extra = ratings > 0, trainer.alpha * np.abs(ratings)
    return _Terms(liked * (1 + extra), extra, trainer.regularization * liked.sum())


def _spark_explicit(ratings: np.ndarray, trainer: Trainer) -> _Terms:
    return _Terms(ratings, np.ones(len(ratings)), trainer.regularization * len(ratings))


_FORMULAS: dict[str, Callable[[np.ndarray, Trainer], _Terms]] = {
    "implicit_als": _implicit_als,
    "spark_implicit": _spark_implicit,
    "spark_explicit": _spark_explicit,
    "svd": lambda ratings, _: _Terms(ratings),
    "mean": lambda ratings, _: _Terms(ratings / (np.abs(ratings).sum() or 1.0)),
}


def gram_for(trainer: Trainer, items: np.ndarray) -> np.ndarray:
    """Return Y'Y if the trainer's formula needs it, and otherwise an empty array."""
    if trainer.kind not in ("implicit_als", "spark_implicit"):
        return NO_F64
    parts = (part.astype(np.float64) for part in chunks(items, items.shape[1]))
    return sum((part.T @ part for part in parts), np.zeros((items.shape[1],) * 2))


class FoldIn:
    """The equations of one history: its items' vectors and their ratings."""

    def __init__(self, trainer: Trainer, gram: np.ndarray, vectors: np.ndarray, ratings: np.ndarray) -> None:
        self._vectors = vectors = vectors.astype(np.float64)
        self._pull, stiffness, ridge = _FORMULAS[trainer.kind](ratings.astype(np.float64), trainer)
        self._system, self._definite = None, ridge > 0
        if stiffness is not None:
            self._system = (vectors.T * stiffness) @ vectors + (gram if gram.size else 0.0)
            self._system.flat[:: len(self._system) + 1] += ridge

    def vector(self) -> np.ndarray:
        return self._solve(self._pull @ self._vectors)

    def parts(self, results: np.ndarray) -> np.ndarray:
        """Return, for each result's vector, the part of its dot product that each history item brings."""
        return (self._vectors @ self._solve(results.T.astype(np.float64))).T * self._pull

    def _solve(self, right: np.ndarray) -> np.ndarray:
        if self._system is None:
            return right
        if self._definite:
            try:
                return np.linalg.solve(self._system, right)
            except np.linalg.LinAlgError:
                pass  # The ridge was lost to rounding beside huge ratings.
        return np.linalg.lstsq(self._system, right)[0]
