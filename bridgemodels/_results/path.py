"""The regularisation path, as users see it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bridgemodels._common.types import Floats, Mask


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The fits at decreasing values of lambda.

    Attributes
    ----------
    stop_reason : str or None
        Why the path ends before its grid does, or None.
    """

    _names: list[str]
    _lambdas: Floats
    _coefficients: Any
    _stats: dict[str, Any]
    #: Which points an information criterion may choose.
    _eligible: Mask
    stop_reason: str | None

    @property
    def lambdas(self) -> Floats:
        """The values of lambda, decreasing."""
        return self._lambdas.copy()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients in the data's units, with one row for each lambda."""
        return pd.DataFrame(self._coefficients.toarray(), self._index, self._names, copy=False)

    @property
    def stats(self) -> pd.DataFrame:
        """For each lambda: ``df``, ``loss``, ``objective``, the criteria and convergence."""
        return pd.DataFrame(self._stats, self._index, copy=True)

    def __len__(self) -> int:
        return len(self._lambdas)

    def __repr__(self) -> str:
        sizes = self._stats["df"]
        return (
            f"<Path of {len(self)} lambdas from {self._lambdas[0]:.4g} to {self._lambdas[-1]:.4g}, "
            f"with {sizes.min()} to {sizes.max()} coefficients selected"
            + (f"; stopped: {self.stop_reason}>" if self.stop_reason else ">")
        )

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._lambdas, name="lambda", copy=True)

    def _row(self, index: int) -> Floats:
        matrix, row = self._coefficients, np.zeros(len(self._names))
        span = slice(*matrix.indptr[index : index + 2])
        row[matrix.indices[span]] = matrix.data[span]
        return row

    def _point(self, index: int) -> "Path":
        one = slice(index, index + 1)
        stats = {name: values[one] for name, values in self._stats.items()}
        coefficients = sparse.csr_array(self._row(index)[None])
        return Path(self._names, self._lambdas[one], coefficients, stats, self._eligible[one], None)

    def _with_stats(self, **extra: Floats) -> "Path":
        return replace(self, _stats=self._stats | extra)

    def _state(self) -> dict[str, Any]:
        matrix = self._coefficients
        return {
            "lambdas": self._lambdas,
            "coefficients": [matrix.data, matrix.indices, matrix.indptr],
            "stats": self._stats,
            "eligible": self._eligible,
            "stop_reason": self.stop_reason,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], names: list[str]) -> "Path":
        lambdas = state["lambdas"]
        matrix = sparse.csr_array(tuple(state["coefficients"]), shape=(len(lambdas), len(names)))
        matrix.check_format(full_check=True)
        return cls(names, lambdas, matrix, state["stats"], state["eligible"], state["stop_reason"])
