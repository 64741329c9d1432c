"""The coverage of refit, bootstrap and split intervals, and the family-wise error of splitting."""

import numpy as np
from common import correlated, publish
from joblib import Parallel, delayed

from bridgemodels import BridgeGLM

REPEATS, TRUTH = 200, np.zeros(20)
TRUTH[[0, 8]], TRUTH[[4, 12]] = 1.0, 0.2
KINDS = {"strong": TRUTH == 1, "weak": TRUTH == 0.2, "null": TRUTH == 0}


def intervals(seed):
    rng = np.random.default_rng(seed)
    x = correlated(rng, 200, len(TRUTH))
    results = BridgeGLM(x @ TRUTH + rng.standard_normal(200), x, add_intercept=True).fit(
        n_lambdas=20, polish=False
    )
    tables = (
        results.summary_frame().reindex(results.params.index),
        results.bootstrap(100),
        results.split_inference(25),
    )
    return [table[["lower", "upper"]].to_numpy()[1:] for table in tables]


def coverage(ends, kind):
    """Among the intervals that exist and are bounded."""
    lower, upper = ends[:, kind].transpose(2, 0, 1)
    bounded, covers = np.isfinite(upper - lower), (lower <= TRUTH[kind]) & (TRUTH[kind] <= upper)
    return f"{covers[bounded].mean():.0%} of {bounded.sum()}" if bounded.any() else "none bounded"


def main():
    runs = np.array(Parallel(-1)(delayed(intervals)(seed) for seed in range(REPEATS)))
    rows = []
    for name, ends in zip(("refit", "bootstrap", "split"), runs.swapaxes(0, 1), strict=True):
        rejects = (ends[..., 0] > 0) | (ends[..., 1] < 0)
        rates = rejects[:, KINDS["weak"]].mean(), rejects[:, KINDS["null"]].any(axis=1).mean()
        rows.append(
            [name, *(coverage(ends, kind) for kind in KINDS.values()), *(f"{r:.1%}" for r in rates)]
        )
    header = ["intervals", *KINDS, "weak effects detected", "family-wise error"]
    publish("uncertainty.md", "coverage", header, rows)


if __name__ == "__main__":
    main()
