"""Times whole paths beside the peers, and writes the tables of docs/benchmarks.md."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
import workloads
from common import median_seconds, publish
from threadpoolctl import threadpool_limits


def ours(workload, q, lambdas, threads=1):
    def fit():
        return workload.model(q).fit(lambdas=lambdas, progress=False)

    with threadpool_limits(threads):
        start, results = time.perf_counter(), fit()
        first = time.perf_counter() - start
        objectives = workload.objectives(workload.coefficients(results), lambdas, q)
        return peers.Timing(median_seconds(fit, 3 if first > 2 else 7), objectives=objectives)


def cell(timing):
    return timing.remark if timing.seconds is None else f"{timing.seconds:.3g} s"


def lasso_row(workload, folder, names, cap):
    lambdas = workload.grid(1)
    tight = workload.model(1).fit(lambdas=lambdas, tol=1e-8)
    best = workload.objectives(workload.coefficients(tight), lambdas, 1)
    peers.write_problem(folder, workload, lambdas, 1, cap)
    others = {name: peers.time_lasso(name, folder, workload, lambdas, best, cap) for name in names}
    best = np.min([best, *(t.objectives for t in others.values() if t.seconds)], axis=0)
    one, two = ours(workload, 1, lambdas), ours(workload, 1, lambdas, threads=2)
    rivals = [t.seconds for name, t in others.items() if name in ("glmnet", "adelie") and t.seconds]
    lead = min(rivals) / one.seconds if rivals else np.nan
    gap = np.max(one.objectives / best - 1)
    return [cell(one), cell(two), f"{gap:.0e}", *map(cell, others.values()), f"{lead:.1f}"], lead


def bridge_row(workload, folder, names, cap):
    lambdas = workload.grid(0.5)
    peers.write_problem(folder, workload, lambdas, 0.5, cap)
    other = peers.Timing(remark="not run")
    if "skglm" in names:
        other = peers.time_skglm_bridge(folder, workload, lambdas, cap)
    one, two = ours(workload, 0.5, lambdas), ours(workload, 0.5, lambdas, threads=2)
    general = ours(workload, 0.3, workload.grid(0.3))
    lead = ratio = "–"
    if other.seconds or other.remark.startswith(">"):
        lead = (
            f"{other.seconds / one.seconds:.1f}" if other.seconds else f"> {cap / one.seconds:.0f}"
        )
    if other.objectives is not None:
        ratio = f"{one.objectives[: len(other.objectives)].mean() / other.objectives.mean():.5f}"
    return [cell(one), cell(two), cell(other), lead, ratio, f"{general.seconds / one.seconds:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="*", default=list(workloads.WORKLOADS))
    parser.add_argument("--peers", nargs="*", default=list(peers.FIRST_TOLERANCE))
    parser.add_argument("--cap", type=float, default=20, help="seconds for a peer's lasso path")
    parser.add_argument("--bridge-cap", type=float, default=300, help="the same at q = 1/2")
    options = parser.parse_args()
    lasso, bridge, leads = [], [], []
    for name in options.workloads:
        workload = workloads.make(name)
        with tempfile.TemporaryDirectory() as folder:
            row, lead = lasso_row(workload, Path(folder), options.peers, options.cap)
            other = bridge_row(workload, Path(folder), options.peers, options.bridge_cap)
        bridge.append([name, *other])
        lasso.append([name, *row])
        leads.append(lead)
        print(lasso[-1], bridge[-1], flush=True)
    mean = statistics.geometric_mean(leads) if np.isfinite(leads).all() else np.nan
    lasso.append(["geometric mean", *[""] * (3 + len(options.peers)), f"{mean:.1f}"])
    # A partial run is printed, but leaves the docs alone.
    whole = len(options.peers) == len(peers.FIRST_TOLERANCE) and len(leads) == len(
        workloads.WORKLOADS
    )
    page, start = "benchmarks.md" if whole else "none", ["workload", "bridgemodels", "two threads"]
    publish(page, "lasso", [*start, "objective gap", *options.peers, "lead"], lasso)
    publish(
        page, "bridge", [*start, "skglm", "lead", "objective ratio", "q = 0.3 / q = 1/2"], bridge
    )


if __name__ == "__main__":
    main()
