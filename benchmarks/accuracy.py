"""Support and test error beside glmnet and abess, each tuned in its usual way."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from common import correlated, publish, scattered
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures

from bridgemodels import BridgeGLM

HERE, REPEATS = Path(__file__).parent, 10
GLMNET = """suppressMessages(library(glmnet)); set.seed(0)
for (file in commandArgs(trailingOnly = TRUE)) {
  d <- as.matrix(read.table(file))
  write(as.vector(coef(cv.glmnet(d[, -1], d[, 1], nfolds = 5), "lambda.min")), paste0(file, ".out"))
}"""
ABESS = """import sys, abess, numpy as np
for file in sys.argv[1:]:
    d = np.loadtxt(file)
    fit = abess.LinearRegression(cv=5).fit(d[:, 1:], d[:, 0])
    np.savetxt(file + ".out", np.append(fit.intercept_, fit.coef_))"""


def simulated(n, p, k, low, high, noise):
    def draw(rng):
        x = correlated(rng, n + 1000, p)
        truth = scattered(rng, p, rng.uniform(low, high, k) * rng.choice([-1, 1], k))
        return x, x @ truth + noise * rng.standard_normal(len(x)), n, truth != 0

    return draw


def real(x, y, n):
    """With all products of two standardised columns."""
    x = PolynomialFeatures(2, include_bias=False).fit_transform((x - x.mean()) / x.std())
    x = x[:, np.triu(np.corrcoef(x.T) ** 2, 1).max(axis=0) < 0.999]

    def draw(rng):
        order = rng.permutation(len(y))
        return x[order], np.asarray(y)[order], n, None

    return draw


def in_peer(command, problems):
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{k}" for k in range(len(problems))]
        for file, (x, y, n, _) in zip(files, problems, strict=True):
            np.savetxt(file, np.column_stack([y[:n], x[:n]]), fmt="%.9g")
        try:
            subprocess.run([*command, *files], check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        return [np.array(Path(f"{file}.out").read_text().split(), dtype=float) for file in files]


def cell(fits, problems):
    if fits is None:
        return "absent"
    errors, supports = [], []
    for params, (x, y, n, truth) in zip(fits, problems, strict=True):
        errors.append(np.mean((y[n:] - params[0] - x[n:] @ params[1:]) ** 2) / y[n:].var())
        found = params[1:] != 0
        supports.append(
            found.sum()
            if truth is None
            else 2 * (found & truth).sum() / (found.sum() + truth.sum())
        )
    support = f"{np.mean(supports):.0f} terms" if truth is None else f"F1 {np.mean(supports):.2f}"
    return f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1) / len(errors) ** 0.5:.3f}, {support}"


def main():
    visits, votes = (data.load_pandas() for data in (sm.datasets.randhie, sm.datasets.anes96))
    designs = {
        "10 strong, 200 × 1,000": simulated(200, 1000, 10, 0.5, 1.5, 1.5),
        "20 mixed, 500 × 200": simulated(500, 200, 20, 0.1, 1, 2),
        "100 weak, 200 × 300": simulated(200, 300, 100, 0.05, 0.2, 1),
        "diabetes, 300 rows": real(*load_diabetes(return_X_y=True, as_frame=True), 300),
        "randhie, 2,000 rows": real(visits.exog, np.log1p(visits.endog), 2000),
        "anes96, 600 rows": real(votes.exog, votes.endog, 600),
    }
    rows = []
    for name, draw in designs.items():
        problems = [draw(rng) for rng in np.random.default_rng(0).spawn(REPEATS)]
        models = [BridgeGLM(y[:n], x[:n], add_intercept=True) for x, y, n, _ in problems]
        methods = [
            [model.fit().params.to_numpy() for model in models],
            [model.fit_cv(5, q=[0.5, 1]).params.to_numpy() for model in models],
            in_peer(["Rscript", "-e", GLMNET.replace("{\n", "{").replace("\n", ";")], problems),
            in_peer([HERE.parent / ".venv-peers/bin/python", "-c", ABESS], problems),
        ]
        rows.append([name, *(cell(fits, problems) for fits in methods)])
    header = ["data", "`fit()`", "`fit_cv(5, q=[0.5, 1])`", "glmnet", "abess"]
    publish("choosing.md", "accuracy", header, rows)


if __name__ == "__main__":
    main()
