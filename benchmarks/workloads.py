"""The problems that every solver is timed on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from common import correlated, scattered
from scipy import sparse, special

from bridgemodels import BridgeGLM


@dataclass
class Workload:
    family: str
    #: Columns of variance 1.
    x: Any
    y: np.ndarray
    ratio: float
    offset: np.ndarray | None = None
    #: A formula and its frame, which only bridgemodels starts from, and the columns' deviations.
    formula: tuple[str, pd.DataFrame, np.ndarray] | None = None

    def model(self, q):
        if self.formula is None:
            return BridgeGLM(self.y, self.x, self.family, add_intercept=True, q=q)
        return BridgeGLM.from_formula(*self.formula[:2], self.family, exposure="years", q=q)

    def coefficients(self, results):
        """The path on the scale of x, with the intercept first."""
        params = results.path.params.to_numpy()
        return params if self.formula is None else params * np.append(1, self.formula[2])

    def grid(self, q):
        # At lambda_max itself, skglm can cycle on the tie.
        top = self.model(q).fit(n_lambdas=1).lambda_max * (1 + 1e-4)
        return top * np.geomspace(1, self.ratio ** (2 - q), 100)

    def objectives(self, path, lambdas, q):
        """Worked out here, and not by any solver."""
        values = []
        for coefficients, lam in zip(path, lambdas, strict=False):
            eta = self.x @ coefficients[1:] + coefficients[0]
            if self.family == "gaussian":
                losses = (self.y - eta) ** 2 / 2
            elif self.family == "binomial":
                losses = np.logaddexp(0, eta) - self.y * eta
            else:
                losses = special.kl_div(self.y, np.exp(eta + self.offset))
            values.append(losses.mean() + lam * np.sum(np.abs(coefficients[1:]) ** q))
        return np.array(values)


def _gaussian(rng, n, p, values, noise, ratio):
    x = correlated(rng, n, p)
    y = x @ scattered(rng, p, values) + noise * rng.standard_normal(n)
    return Workload("gaussian", x, y, ratio)


def _logistic(rng, x, values, ratio):
    chance = special.expit(x @ scattered(rng, x.shape[1], values))
    return Workload("binomial", x, (rng.random(len(chance)) < chance).astype(float), ratio)


def _unit_variance(x):
    deviation = np.sqrt(x.power(2).mean(axis=0) - x.mean(axis=0) ** 2)
    x.data /= np.repeat(deviation, np.diff(x.indptr))
    return x, deviation


def paper(rng):
    return _gaussian(rng, 1000, 500, rng.uniform(-10, 10, 154), 10, 1e-3)


def wide(rng, p=20_000):
    return _gaussian(rng, 500, p, rng.choice([-1, 1], 20), 2, 2e-2)


def wide_logistic(rng):
    return _logistic(rng, correlated(rng, 1000, 10_000), rng.choice([-0.7, 0.7], 20), 5e-2)


def tall_logistic(rng, n=100_000):
    return _logistic(rng, correlated(rng, n, 200), rng.uniform(-0.5, 0.5, 30), 1e-3)


def sparse_logistic(rng):
    n, p, per_column = 50_000, 100_000, 50
    band = n // per_column
    rows = (rng.integers(band, size=(p, per_column)) + band * np.arange(per_column)).astype("i4")
    starts = per_column * np.arange(p + 1, dtype="i4")
    x = sparse.csc_array((rng.standard_normal(rows.size), rows.ravel(), starts), shape=(n, p))
    return _logistic(rng, _unit_variance(x)[0], rng.choice([-0.1, 0.1], 200), 0.3)


def poisson_formula(rng, n=200_000):
    levels = {"area": 500, "model": 100, "age": 20}
    frame = pd.DataFrame({name: rng.integers(count, size=n) for name, count in levels.items()})
    frame[[f"x{k}" for k in range(5)]] = rng.standard_normal((n, 5))
    dummies = [
        sparse.eye_array(k, format="csr")[frame[name].to_numpy()][:, 1:]
        for name, k in levels.items()
    ]
    x = sparse.hstack([*dummies, sparse.csr_array(frame.filter(like="x").to_numpy())], "csc")
    beta = scattered(rng, x.shape[1], rng.uniform(-0.7, 0.7, 60))
    beta[-5:] = 0.3, -0.2, 0.1, 0, 0
    frame["years"] = rng.uniform(0.1, 2, n)
    frame["claims"] = rng.poisson(frame["years"] * np.exp(x @ beta - 1))
    x, deviation = _unit_variance(x)
    formula = "claims ~ C(area) + C(model) + C(age) + x0 + x1 + x2 + x3 + x4", frame, deviation
    y, offset = frame["claims"].to_numpy(float), np.log(frame["years"].to_numpy())
    return Workload("poisson", x, y, 1e-3, offset, formula)


WORKLOADS = {
    maker.__name__.replace("_", " "): maker
    for maker in (paper, wide, wide_logistic, tall_logistic, sparse_logistic, poisson_formula)
}


def make(name):
    return WORKLOADS[name](np.random.default_rng(0))
