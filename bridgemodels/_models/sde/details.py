"""What an SDE's results need beside their coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bridgemodels._common.types import Floats
from bridgemodels._models.sde.dynamics import Dynamics
from bridgemodels._models.sde.linear import FormulaDynamics
from bridgemodels._models.sde.symbolic import EquationDynamics


@dataclass(frozen=True)
class Clock:
    """The data's time: its usual step, its last moment, and how that reads as a date."""

    step: float
    is_even: bool
    span: float
    last: float
    unit: str | None = None
    seconds: float = 1.0
    last_date: str | None = None
    zone: str | None = None
    #: The calendar rule that the dates follow, if any, in pandas' terms.
    frequency: str | None = None

    def labels(self, times: Floats, is_usual_step: bool) -> pd.Index:
        """Times from the last moment on, as dates if the data had them."""
        if self.last_date is None:
            return pd.Index(times, name="time")
        start = pd.Timestamp(self.last_date)
        if self.zone is not None:
            start = start.tz_convert(self.zone)
        if self.frequency is not None and is_usual_step:
            return pd.date_range(start, periods=len(times), freq=self.frequency, name="time")
        elapsed = pd.to_timedelta(np.round((times - self.last) * self.seconds, 6), unit="s")
        return (start + elapsed).rename("time")


@dataclass(frozen=True)
class SDEDetails:
    dynamics: Dynamics
    clock: Clock
    #: The last complete observation, where forecasts start. No other row is saved.
    last_state: Floats
    n_rows: int
    n_trajectories: int
    relaxations: float
    is_exact: bool
    qmle_params: Floats
    qmle_bse: Floats
    qmle_llf: float

    def state(self) -> dict[str, Any]:
        return vars(self) | {"dynamics": self.dynamics.state(), "clock": vars(self.clock)}

    @classmethod
    def from_state(cls, state: dict[str, Any], namespace: Mapping[str, Any]) -> "SDEDetails":
        saved = state["dynamics"]
        dynamics: Dynamics
        if saved["kind"] == "formula":
            dynamics = FormulaDynamics.from_state(saved, namespace)
        else:
            dynamics = EquationDynamics(
                saved["states"], saved["drift"], saved["diffusion"], saved["fixed"]
            )
        rebuilt: dict[str, Any] = {"dynamics": dynamics, "clock": Clock(**state["clock"])}
        return cls(**state | rebuilt)
