"""Information criteria, and the choice of a point on a path."""

import numpy as np
from scipy.special import gammaln

from bridgemodels._common.types import Floats, Mask

CRITERIA = ("aic", "bic", "ebic")


def information_criteria(
    fit: Floats, k: Floats, p: int, n: float, bic_cost: Floats | None = None
) -> dict[str, Floats]:
    """From -2 llf and the k of p penalised coefficients; `bic_cost` replaces k log n."""
    bic = fit + (k * np.log(n) if bic_cost is None else bic_cost)
    chosen = np.minimum(k, p // 2)
    log_models = gammaln(p + 1) - gammaln(chosen + 1) - gammaln(p - chosen + 1)
    return {"aic": fit + 2 * k, "bic": bic, "ebic": bic + 2 * log_models}


def least(scores: Floats, eligible: Mask) -> int:
    usable = eligible & np.isfinite(scores)
    if not usable.any():
        raise ValueError(
            "No point of the path can be selected: each has too many coefficients for the data, "
            "or no finite criterion. Include larger lambdas, or fit one with lam=. For an SDE, "
            "try loss='exact'."
        )
    return int(np.argmin(np.where(usable, scores, np.inf)))


def within_one_error(mean: Floats, error: Floats, eligible: Mask) -> int:
    """The largest lambda whose score is within one standard error of the best."""
    best = least(mean, eligible)
    return int(np.argmax(eligible & (mean <= mean[best] + error[best])))
