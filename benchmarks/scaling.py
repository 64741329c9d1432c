"""Memory, growth with the size of the data, and cross-validation on two cores."""

import subprocess
import sys
import tracemalloc

import numpy as np
import workloads
from common import median_seconds, peak_gigabytes, publish
from threadpoolctl import threadpool_limits


def cost(workload):
    """Seconds and bytes allocated beyond the input, at q = 1/2."""
    lambdas = workload.grid(0.5)

    def fit():
        workload.model(0.5).fit(lambdas=lambdas, progress=False)

    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return median_seconds(fit, 3), peak, workload.x.nbytes


def growth(name, maker, sizes):
    (t0, m0, _), (t1, m1, size) = (cost(maker(np.random.default_rng(0), size)) for size in sizes)
    return [
        name,
        f"{sizes[0]:,} to {sizes[1]:,}",
        f"{t1 / t0:.1f}",
        f"{m1 / m0:.1f}",
        f"{m1 / size:.2f}",
    ]


def speed_up(name):
    model = workloads.make(name).model(0.5)
    one, two = (
        median_seconds(lambda j=j: model.fit_cv(10, n_jobs=j, progress=False), 1) for j in (1, 2)
    )
    return [name, f"{one:.3g} s", f"{two:.3g} s", f"{one / two:.2f}"]


def sparse_peak():
    workload = workloads.make("sparse logistic")
    workload.model(1).fit(lambdas=workload.grid(1), progress=False)
    print(f"{peak_gigabytes():.2f} GB")


def main():
    with threadpool_limits(1):
        rows = [
            growth("tall logistic, rows", workloads.tall_logistic, (10_000, 100_000)),
            growth("wide, columns", workloads.wide, (20_000, 200_000)),
        ]
    publish(
        "benchmarks.md",
        "growth",
        ["workload", "size", "time ratio", "memory ratio", "peak / X"],
        rows,
    )
    peak = subprocess.check_output([sys.executable, __file__, "--sparse"], text=True).strip()
    publish(
        "benchmarks.md", "sparse", ["workload", "process peak"], [["sparse logistic, q = 1", peak]]
    )
    rows = [speed_up(name) for name in ("paper", "wide", "tall logistic")]
    publish("benchmarks.md", "cv", ["workload", "one job", "two jobs", "speed-up"], rows)


if __name__ == "__main__":
    sparse_peak() if "--sparse" in sys.argv else main()
