"""The negative Euler quasi-log-likelihood, as an interface."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from bridgemodels._common.types import Floats, Indices
from bridgemodels._models.sde.dynamics import Dynamics
from bridgemodels._models.sde.increments import Increments


class Likelihood(ABC):
    dynamics: Dynamics
    data: Increments

    @property
    def has_closed_form(self) -> bool:
        """Whether the first start is already the joint minimum over all parameters."""
        return False

    @abstractmethod
    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        """The value, which is inf where the diffusion is singular, and the gradient."""

    @abstractmethod
    def hessian(self, theta: Floats, columns: Indices, expected: bool = False) -> Floats:
        """Among some parameters. The expected form is never indefinite."""

    @abstractmethod
    def residuals(self, theta: Floats) -> Floats:
        """Increments less their drift, scaled to be independent standard normals."""

    @abstractmethod
    def starts(self) -> Iterator[Floats]: ...

    @abstractmethod
    def take(self, rows: Indices) -> "Likelihood": ...

    def is_regular(self, theta: Floats) -> bool:
        return bool(np.isfinite(self(theta)[0]))

    def check_identified(self, columns: Indices) -> None:
        """Raise if the terms alone show that some of these parameters cannot be estimated."""
        return

    def tidy(self, theta: Floats, low: Floats, high: Floats) -> Floats:
        """The conventional one among parameters of equal likelihood."""
        return theta
