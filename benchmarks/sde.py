"""From a DataFrame to a selected SDE: the paper's model, and one with 50 states."""

import time

import numpy as np
from common import median_seconds, peak_gigabytes, publish

from bridgemodels import SDEBridge, simulate_sde


def row(d, n, dt):
    drift = -(4 * np.eye(d) - 1.8 * np.eye(d, k=1))
    series = simulate_sde(drift, 4.0, np.zeros(d), dt=dt, n_steps=n, substeps=2, seed=0)
    states = " + ".join(series.columns)

    def fit():
        return SDEBridge.from_formula(f"{states} ~ 0 + {states}", series, dt=dt).fit(progress=False)

    start, results = time.perf_counter(), fit()
    seconds = time.perf_counter() - start if d > 10 else median_seconds(fit, 15)
    found = (results.drift != 0).to_numpy()
    true, false = found[drift != 0], found[drift == 0]
    support = f"{true.sum()} of {true.size}, and {false.sum()} false"
    return [
        d,
        f"{n:,}",
        f"{len(results.params):,}",
        f"{seconds:.3g} s",
        f"{peak_gigabytes():.2f} GB",
        support,
    ]


header = ["states", "increments", "parameters", "time", "process peak", "drift terms found"]
publish("benchmarks.md", "sde", header, [row(4, 10_000, 0.003), row(50, 100_000, 0.01)])
