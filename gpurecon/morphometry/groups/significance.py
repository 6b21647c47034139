"""Two-sided tests between two samples of independent units, such as the means of animals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

_CONFIDENCE = 0.95
_ROUNDING = 1e-12  # a standard error below this share of the means is rounding error


class Difference(NamedTuple):
    """The first sample's mean minus the second's, with its t-test. What is undefined is NaN."""

    difference: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan
    hedges_g: float = np.nan
    t: float = np.nan
    df: float = np.nan
    p: float = np.nan


def t_test(first: np.ndarray, second: np.ndarray, *, paired: bool = False) -> Difference:
    """Return Welch's t-test of two (n,) samples, or the paired t-test of two in the same order."""
    if not len(first) or not len(second):
        return Difference()
    difference = first.mean() - second.mean()
    if min(len(first), len(second)) < 2:
        return Difference(difference)
    samples = [first - second] if paired else [first, second]
    squared_errors = np.array([sample.var(ddof=1) / len(sample) for sample in samples])
    standard_error = np.sqrt(squared_errors.sum())
    if not standard_error > _ROUNDING * max(abs(first.mean()), abs(second.mean())):
        return Difference(difference)
    df = _satterthwaite_df(squared_errors, samples)
    t = difference / standard_error
    margin = special.stdtrit(df, (1 + _CONFIDENCE) / 2) * standard_error
    p = 2 * special.stdtr(df, -abs(t))
    interval = difference - margin, difference + margin
    return Difference(difference, *interval, _hedges_g(first, second), t, df, p)


def curve_test(first: np.ndarray, second: np.ndarray, *, paired: bool = False) -> float:
    """Return the p-value for two samples of curves, each (n, radii), having the same mean curve.

    This is the F-test of a repeated-measures ANOVA for group and group by radius together: the
    squared differences of the mean curves over their squared standard errors, each summed over the
    radii. Neighbouring radii are correlated, so the degrees of freedom are corrected for
    sphericity. With one radius, it is `t_test`.
    """
    if min(len(first), len(second)) < 2:
        return np.nan
    samples = [first - second] if paired else [first, second]
    # Scaled so that ``part.T @ part`` is the covariance of that sample's mean curve.
    residuals = [(s - s.mean(0)) / np.sqrt(len(s) * (len(s) - 1)) for s in samples]
    squared_errors = np.array([(part**2).sum() for part in residuals])
    if not np.sqrt(squared_errors.sum()) > _ROUNDING * np.abs(first).max(initial=0):
        return np.nan
    f = ((first.mean(0) - second.mean(0)) ** 2).sum() / squared_errors.sum()
    error_df = _satterthwaite_df(squared_errors, samples)

    # The number of independent radii is (Σλ)² / Σλ² over the covariance's eigenvalues λ
    # (Greenhouse and Geisser). Few curves make it too low, and Huynh and Feldt remove that bias.
    # In simulations with three to eight curves a group, their value in both degrees of freedom gave
    # p < 0.05 in up to 9% of studies without an effect, and in the numerator alone in up to 5.5%.
    eigenvalues = np.linalg.svd(np.concatenate(residuals), compute_uv=False) ** 2
    estimate = eigenvalues.sum() ** 2 / (eigenvalues**2).sum()
    unbiased = ((error_df + 1) * estimate - 2) / max(error_df - estimate, _ROUNDING)
    independent_radii = np.clip(unbiased, 1, first.shape[1])
    return float(special.fdtrc(independent_radii, estimate * error_df, f))


def holm(p: np.ndarray) -> np.ndarray:
    """Return the p-values corrected for their number by Holm's method. A NaN is not counted."""
    from statsmodels.stats.multitest import multipletests  # slow to import

    corrected = np.full(len(p), np.nan)
    is_tested = ~np.isnan(p)
    if is_tested.any():
        corrected[is_tested] = multipletests(p[is_tested], method="holm")[1]
    return corrected


def _satterthwaite_df(squared_errors: np.ndarray, samples: list[np.ndarray]) -> float:
    """Return the degrees of freedom of the sum of the samples' squared standard errors."""
    sample_df = np.array([len(sample) - 1 for sample in samples])
    return float(squared_errors.sum() ** 2 / (squared_errors**2 / sample_df).sum())


def _hedges_g(first: np.ndarray, second: np.ndarray) -> float:
    """Return the difference of the means in pooled standard deviations, without its bias."""
    df = len(first) + len(second) - 2
    pooled_variance = (len(first) * first.var() + len(second) * second.var()) / df
    small_sample_factor = 1 - 3 / (4 * df - 1)  # Hedges' approximation
    return small_sample_factor * (first.mean() - second.mean()) / np.sqrt(pooled_variance)
