"""Checks of a fitted SDE against its data."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bridgemodels._common.messages import listing
from bridgemodels._common.types import Floats, Indices

_LONG_STEP = 0.2


def autocorrelations(residuals: Floats, rows: Indices, lags: int) -> tuple[Floats, Floats]:
    """By lag and state, over pairs that no gap or join separates; and each lag's pairs."""
    centred = residuals - residuals.mean(axis=0)
    variance = np.einsum("ni,ni->i", centred, centred)
    correlations, counts = np.zeros((lags, residuals.shape[1])), np.zeros(lags)
    for lag in range(1, min(lags, len(rows) - 1) + 1):
        paired = (rows[lag:] - rows[:-lag] == lag).astype(float)
        correlations[lag - 1] = paired @ (centred[lag:] * centred[:-lag]) / variance
        counts[lag - 1] = paired.sum()
    return correlations, counts


def residual_tests(residuals: Floats, rows: Indices, lags: int, states: list[str]) -> pd.DataFrame:
    n = len(residuals)
    correlations, counts = autocorrelations(residuals, rows, lags)
    used = counts > 0
    ljung_box = n * (n + 2) * (1 / counts[used]) @ correlations[used] ** 2
    z = (residuals - residuals.mean(axis=0)) / residuals.std(axis=0)
    skew, kurtosis = np.mean(z**3, axis=0), np.mean(z**4, axis=0)
    jarque_bera = n / 6 * (skew**2 + (kurtosis - 3) ** 2 / 4)
    columns = {
        "mean": residuals.mean(axis=0),
        "std": residuals.std(axis=0),
        "lag1": correlations[0] if used[0] else np.nan,
        "ljung_box": ljung_box,
        "ljung_box_pvalue": chdtrc(used.sum(), ljung_box) if used.any() else np.nan,
        "skew": skew,
        "kurtosis": kurtosis,
        "jarque_bera": jarque_bera,
        "jarque_bera_pvalue": chdtrc(2, jarque_bera),
    }
    return pd.DataFrame(columns, states)


def concerns(
    jacobian: Floats, step: float, residuals: Floats, rows: Indices, states: list[str]
) -> list[str]:
    """Signs that the Euler quasi-likelihood does not suit the data."""
    found = []
    pace = step * np.abs(np.linalg.eigvals(jacobian)).max()
    if pace > _LONG_STEP:
        found.append(
            f"The step is long for this drift: step times Jacobian is {pace:.2g}, above "
            f"{_LONG_STEP}. The Euler approximation biases the estimates; sample more often."
        )
    correlations, counts = autocorrelations(residuals, rows, 1)
    lag_one = correlations[0] * len(rows) / max(counts[0], 1)
    if (noisy := lag_one < -max(0.05, 4 / max(counts[0], 1) ** 0.5)).any():
        found.append(
            f"The residuals of {listing(states[k] for k in np.flatnonzero(noisy))} have a negative "
            f"lag-1 correlation ({lag_one.min():.2f}), so measurement noise is likely. It inflates "
            "the diffusion and the pull to the mean; thin or average the series."
        )
    return found
