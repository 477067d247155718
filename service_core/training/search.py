"""Tries a few models on a log with some events held out, and refits the best on all of it.

Each trial of ALS changes one setting, and goes on from the best factors so far, so it needs few iterations.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from implicit.recommender_base import ModelFitError
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from service_core.data import Progress, Weighting
from service_core.errors import InvalidInputError
from service_core.training.fitting import Factors, Settings, als, rough_svd, start_from_svd, weighted
from service_core.training.holdout import Holdout, Result
from service_core.training.svd import item_factors

FEWEST_HELD_OUT = 200
"""With fewer, chance decides between models, so none is tried."""

FIRST_RANK, HIGHEST_RANK, FIRST_ALPHA, FIRST_REGULARIZATION = 32, 128, 10.0, 30.0
FIRST_ITERATIONS, TRIAL_ITERATIONS, LAST_ITERATIONS, UNAIDED_ITERATIONS = 3, 2, 2, 12
STEP, MOST_STEPS = 3.0, 3

LEAST_GAIN = 1.005
"""A trial must beat the best by this factor, since it has had more iterations too."""

POPULARITY_SHARES, CAUTIOUS_SHARE = (0.03, 0.1, 0.3, 1.0, 10.0), 0.1
"""Of a typical user's highest score."""

MOST_POPULARITY = 1e9


class Trained(NamedTuple):
    settings: Settings
    factors: Factors
    held_out: int
    result: Result | None  # None if too few events could be held out
    popular: Result | None


class _Trial(NamedTuple):
    settings: Settings
    factors: Factors
    result: Result


def train(log: csr_array, fixed: dict[str, Any], progress: Progress) -> Trained:
    """`fixed` has those of the Settings that are not to be searched for."""
    with threadpool_limits(1, "blas"):  # The library runs its own threads.
        holdout = Holdout(log)
        try:
            if len(holdout.users) < FEWEST_HELD_OUT:
                progress("Fitting factors")
                return Trained(*_cautious_model(log, fixed, len(holdout.users)), len(holdout.users), None, None)
            best = _Search(holdout, fixed, progress).best()
            progress("Fitting the best model to all events")
            settings = best.settings
            if "regularization" not in fixed:  # More events call for more of it, but far less than in proportion.
                settings = settings._replace(regularization=_rounded(settings.regularization / holdout.share**0.25))
            factors = _fit(log, settings, best.factors, holdout)
        except ModelFitError:
            raise InvalidInputError("ALS diverged. Lower --alpha, or raise --regularization.") from None
    return Trained(settings, factors, len(holdout.users), best.result, holdout.judge_popular())


def _cautious_model(log: csr_array, fixed: dict[str, Any], users_with_several: int) -> tuple[Settings, Factors]:
    """Left alone, ALS learns a small log by heart, and scores all else by noise. So it is held back, and popularity
    decides where the factors have no opinion: nearly everywhere, if most users have only one event.
    """
    settings = _first_settings(log, fixed)
    if settings.algorithm == "svd":
        factors = svd_factors(weighted(log, settings), settings.rank)
    else:
        svd = rough_svd(log, settings)
        if "regularization" not in fixed:  # Past the largest singular value of the confidences, the factors vanish.
            largest = settings.alpha * float(np.linalg.norm(svd.users[:, 0].astype(np.float64)))
            settings = settings._replace(regularization=_rounded(min(FIRST_REGULARIZATION, max(largest / 2, 1e-6))))
        factors = als(log, settings, start_from_svd(svd, log, settings), UNAIDED_ITERATIONS)
    if _fixes_popularity(fixed):
        return settings, factors
    share = min(POPULARITY_SHARES[-1], CAUTIOUS_SHARE * log.shape[0] / max(users_with_several, 1))
    return settings._replace(popularity=_popularity(share, factors, np.arange(log.shape[0]))), factors


def _is_given(fixed: dict[str, Any]) -> bool:
    return fixed.keys() >= {"rank", "alpha", "regularization"}


def _fixes_popularity(fixed: dict[str, Any]) -> bool:
    return "popularity" in fixed or _is_given(fixed)


def _popularity(share: float, factors: Factors, users: np.ndarray) -> float:
    highest = float(np.median((factors.users[users[:64]].astype(np.float64) @ factors.items.T).max(axis=1)))
    return _rounded(min(share * highest if highest > 0 else share, MOST_POPULARITY))


def _weightings(log: csr_array, fixed: dict[str, Any]) -> list[Weighting]:
    if "weighting" in fixed or "alpha" in fixed or log.data.min() == log.data.max():
        return [fixed.get("weighting", "plain")]
    return ["log", "binary", "plain"]


def _first_settings(log: csr_array, fixed: dict[str, Any]) -> Settings:
    rank = min(FIRST_RANK, max(1, min(log.shape) // 4))
    algorithm: Any = "als" if log.data.max() > 0 else "svd"  # ALS learns nothing from dislikes alone.
    settings = Settings(algorithm, rank, _weightings(log, fixed)[0])._replace(**fixed)
    if settings.algorithm == "svd":
        return settings
    regularization = _rounded(FIRST_REGULARIZATION * min(1.0, log.nnz / 100_000) ** 0.5)
    return settings._replace(
        **{"alpha": _rounded(FIRST_ALPHA / _typical(log, settings)), "regularization": regularization} | fixed
    )


def _typical(log: csr_array, settings: Settings) -> float:
    return float(np.abs(settings.trainer.weighted(log.data)).mean(dtype=np.float64)) or 1.0


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _fit(log: csr_array, settings: Settings, tried: Factors, holdout: Holdout) -> Factors:
    if settings.algorithm == "svd":
        return svd_factors(weighted(log, settings), settings.rank)
    if holdout.share == 1:
        return als(log, settings, tried, LAST_ITERATIONS)
    sizes = np.maximum(np.diff(log.indptr), 1).astype(np.float32)[:, None]
    users = weighted(log, settings._replace(weighting="binary")) @ tried.items / sizes
    users[holdout.sampled] = tried.users
    return als(log, settings, Factors(users, tried.items), UNAIDED_ITERATIONS // 2)


def svd_factors(log: csr_array, rank: int) -> Factors:
    """Return the truncated SVD, converged. Its users may be beyond float32."""
    items = item_factors(log, rank).astype(np.float32, order="C")
    with np.errstate(over="ignore"):
        return Factors((log @ items.astype(np.float64)).astype(np.float32, order="C"), items)


class _Search:
    def __init__(self, holdout: Holdout, fixed: dict[str, Any], progress: Progress) -> None:
        self._holdout, self._log, self._fixed, self._progress = holdout, holdout.train, fixed, progress
        self._tried = 0

    def best(self) -> _Trial:
        first, algorithm = _first_settings(self._log, self._fixed), self._fixed.get("algorithm")
        plain = Settings("svd", first.rank, first.weighting, popularity=first.popularity)
        svd, trials = rough_svd(self._log, plain), []
        if algorithm != "svd":
            trials.append(self._best_als(first, start_from_svd(svd, self._log, plain)))
        if algorithm != "als" and np.isfinite(svd.users).all():
            trial = self._judged(plain, svd)
            is_close = not trials or trial.result.blend > 0.9 * trials[0].result.blend
            trials.append(self._best_svd(trial) if is_close else trial)
        if not trials:
            raise InvalidInputError("The ratings give factors beyond the float32 range. Scale them down.")
        return self._with_popularity(max(trials, key=lambda trial: trial.result.blend))

    def _best_als(self, first: Settings, start: Factors) -> _Trial:
        iterations = UNAIDED_ITERATIONS if _is_given(self._fixed) else FIRST_ITERATIONS
        best = self._judged(first, als(self._log, first, start, iterations))
        best = self._along(best, "regularization", (STEP, 1 / STEP))
        best = self._along(best, "rank", (2, 0.5))
        before, best = best, self._along(best, "alpha", (STEP, 1 / STEP))
        if best.settings.alpha > before.settings.alpha:  # More confidence fits more closely.
            best = self._along(best, "regularization", (STEP,))
        for weighting in _weightings(self._log, self._fixed)[1:]:
            settings = best.settings._replace(weighting=weighting)
            alpha = settings.alpha * _typical(self._log, best.settings) / _typical(self._log, settings)
            best = self._better(best, settings._replace(alpha=_rounded(alpha))) or best
        return best

    def _best_svd(self, best: _Trial) -> _Trial:
        for weighting in _weightings(self._log, self._fixed)[1:]:
            best = self._better(best, best.settings._replace(weighting=weighting)) or best
        return self._along(best, "rank", (2, 0.5))

    def _along(self, best: _Trial, name: str, factors: Iterable[float]) -> _Trial:
        """Multiply one setting for as long as that helps, by the first factor with which it does."""
        for factor in () if name in self._fixed else factors:
            first = best
            for _ in range(MOST_STEPS + 2 * (name == "rank")):
                value = getattr(best.settings, name) * factor
                if name == "rank" and not 1 <= value <= min(HIGHEST_RANK, min(self._log.shape) // 2):
                    break
                changed: dict[str, Any] = {name: int(value) if name == "rank" else _rounded(value)}
                if not (better := self._better(best, best.settings._replace(**changed))):
                    break
                best = better
            if best is not first:
                break
        return best

    def _better(self, best: _Trial, settings: Settings) -> _Trial | None:
        with suppress(ModelFitError):
            is_als = settings.algorithm == "als"
            factors = (
                als(self._log, settings, best.factors, TRIAL_ITERATIONS) if is_als else rough_svd(self._log, settings)
            )
            if np.isfinite(factors.users).all():
                trial = self._judged(settings, factors)
                return trial if trial.result.blend > LEAST_GAIN * best.result.blend else None
        return None

    def _with_popularity(self, best: _Trial) -> _Trial:
        settings, factors, _ = best
        for share in () if _fixes_popularity(self._fixed) else POPULARITY_SHARES:
            popularity = _popularity(share, factors, self._holdout.users)
            trial = self._judged(settings._replace(popularity=popularity), factors)
            if trial.result.blend > LEAST_GAIN * best.result.blend:
                best = trial
            elif trial.result.blend < best.result.blend > self._holdout.judge_popular().blend:
                break
        return best

    def _judged(self, settings: Settings, factors: Factors) -> _Trial:
        result = self._holdout.judge(factors.users, factors.biased(self._log, settings.popularity))
        self._tried += 1
        self._progress(
            f"Tried model {self._tried}: {settings.algorithm}, rank {settings.rank}, hit rate {result.hit_rate:.3f}"
        )
        return _Trial(settings, factors, result)
