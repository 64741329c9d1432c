import os

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
threadpool_limits(1)
settings.register_profile(
    "quick", deadline=None, derandomize=True, database=None, max_examples=60,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("quick")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def frame():
    """300 rows with numeric and text predictors, and a response for each main family."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((300, 4)), columns=["a", "b", "c", "d"])
    data["g"] = rng.choice(["east", "north", "south"], 300)
    data["size"] = rng.uniform(1, 5, 300)
    data["w"] = rng.integers(1, 4, 300)
    eta = 0.8 * data.a - 0.6 * data.b + 0.9 * (data.g == "south")
    data["y"] = eta + 0.5 * rng.standard_normal(300)
    data["event"] = (rng.random(300) < 1 / (1 + np.exp(-2 * eta))).astype(int)
    data["count"] = rng.poisson(data["size"] * np.exp(0.6 * eta))
    return data


@pytest.fixture(scope="session")
def randhie():
    import statsmodels.api as sm

    return sm.datasets.randhie.load_pandas().data.iloc[::8]
