"""The form of an SDE, apart from any data: what simulation, printing and saving need."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bridgemodels._common.types import Floats, Mask

#: From states (paths by d) and times to the drift (paths by d) or diffusion (paths by d by r).
Field = Callable[[Floats, Any], Floats]


@dataclass(frozen=True)
class LinearSystem:
    """dX = (constant + slope @ X) dt + diffusion @ dW"""

    slope: Floats
    constant: Floats
    diffusion: Floats


@dataclass(frozen=True)
class System:
    """An SDE with its parameters filled in."""

    drift: Field
    diffusion: Field


class Dynamics(ABC):
    states: list[str]
    names: list[str]
    #: Which parameters the diffusion depends on.
    in_diffusion: Mask

    @abstractmethod
    def drift(self, theta: Floats, x: Floats, others: dict[Any, Any]) -> Floats:
        """At each row of x. `others` holds the time, as "t", and any covariates."""

    @abstractmethod
    def system(self, theta: Floats) -> System | LinearSystem: ...

    @abstractmethod
    def equations(self, theta: Floats, digits: int) -> list[str]: ...

    @abstractmethod
    def dependencies(self, theta: Floats) -> tuple[Mask, Mask]:
        """Entry [i, j] says whether state i's drift, and its diffusion, involve state j."""

    @abstractmethod
    def state(self) -> dict[str, Any]: ...
