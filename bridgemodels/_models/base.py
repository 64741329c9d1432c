"""What all models share: the penalty keywords and `fit`."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from numpy.typing import ArrayLike

from bridgemodels._common.messages import check_keywords, warn_not_converged
from bridgemodels._common.types import Floats, Mask
from bridgemodels._models.engine import Engine
from bridgemodels._models.keywords import PenaltyChoice, Vocabulary, resolve_penalty
from bridgemodels._models.request import REQUEST_KEYWORDS, Request
from bridgemodels._optimize.options import DEFAULT_TOL
from bridgemodels._results.base import BridgeResults, choose
from bridgemodels._results.path import Path
from bridgemodels._results.record import Record, Refit

Results = TypeVar("Results", bound=BridgeResults)


class BridgeModel(Generic[Results]):
    """Data, a loss and a penalty."""

    _default_criterion = "bic"
    _results_type: type[Results]
    _nobs: float | None
    _details: Any
    _notes: list[str]

    def _set_penalty(self, vocabulary: Vocabulary, keywords: Mapping[str, Any]) -> None:
        self._vocabulary, self._keywords = vocabulary, dict(keywords)
        self._choice = resolve_penalty(vocabulary, keywords)
        self._engine = self._make_engine(self._choice)

    def _make_engine(self, choice: PenaltyChoice) -> Engine:
        raise NotImplementedError

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients, in order."""
        return list(self._vocabulary.names)

    def fit(
        self,
        lam: float | None = None,
        *,
        lambdas: ArrayLike | None = None,
        n_lambdas: int = 100,
        lambda_min_ratio: float | None = None,
        select: str | None = None,
        solver: str = "cd",
        polish: bool | str = "auto",
        tol: float = DEFAULT_TOL,
        maxiter: int | None = None,
        max_support: int | None = None,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> Results:
        """Compute the regularisation path and pick a point on it.

        Parameters
        ----------
        lam : float, optional
            Walk down to this lambda and return the fit there. 0 is the unpenalised fit.
        lambdas : array_like, optional
            The path's exact grid, in any order.
        n_lambdas : int
            The length of the default grid, which falls from ``lambda_max`` on a log scale.
        lambda_min_ratio : float, optional
            The grid's last value over its first. By default ``r ** (2 - q + adaptive)``, with
            r = 1e-3 (1e-2 if p >= n), and smaller if a clear effect is still left out there.
        select : {"aic", "bic", "ebic"}, optional
            The criterion: by default "ebic" for a GLM and "bic" otherwise.
        solver : {"cd", "apg", "palm"}
            Coordinate descent, accelerated proximal gradient, or its block form.
        polish : bool or "auto"
            Seek lower minima by add, drop and swap moves and a second sweep up the path.
            "auto" does what is cheap, and only for "cd".
        tol : float
            The largest step that counts as none, relative to the size of the residuals.
        maxiter : int, optional
            The most iterations at one lambda: 10,000 for "cd" and 100,000 for the others.
        max_support : int, optional
            End the path before it has more non-zero penalised coefficients than this.
        progress : bool or "auto"
            Show a progress bar. "auto" does after two seconds, when interactive.

        Returns
        -------
        results
            The chosen point, with the whole path in ``path``.
        """
        check_keywords("fit()", unknown, [*REQUEST_KEYWORDS, "progress"])
        request = Request(
            self._default_criterion if select is None else select,
            lam, lambdas, n_lambdas, lambda_min_ratio, solver, polish, tol, maxiter, max_support,
        )  # fmt: skip
        record = self._record(request, progress)
        warn_about_convergence(record.path)
        return self._results(record, request.select if lam is None else "given")

    def __repr__(self) -> str:
        rows = "" if self._nobs is None else f", {self._nobs:,} observations"
        penalised = self._engine.spec.penalised
        counts = f"{len(penalised)} coefficients, {penalised.sum()} penalised"
        return f"<{type(self).__name__}: {counts}{rows}>"

    def _record(self, request: Request, progress: bool | str) -> Record:
        path, lambda_max = self._engine.trace(request, progress)
        spec = self._engine.spec
        return Record(
            path, lambda_max, self._nobs, spec.penalised, self._engine.scale, spec.q, spec.adaptive,
            spec.block, self._choice.block_names, self._vocabulary.intercept, dict(vars(request)),
            list(self._notes),
        )  # fmt: skip

    def _results(self, record: Record, choice: str) -> Results:
        index = len(record.path) - 1 if choice == "given" else choose(record.path, choice)
        return self._results_type(record, record.path._point(index), choice, self._details, self)

    def _solve_at(self, lam: float, record: Record) -> Path:
        return self._engine.solve_at(lam, record.path, Request(**record.options))

    def _refit_on(self, params: Floats, kept: Mask) -> Refit:
        return self._engine.refit(params, kept)


def warn_about_convergence(path: Path, elsewhere: str = "") -> None:
    """One warning for a whole fit."""
    failed = ~path._stats["converged"]
    if failed[-1] and path._lambdas[-1] == 0 and path.stop_reason:
        warn_not_converged(f"The fit at lambda = 0 did not converge: {path.stop_reason}.")
    elif failed.any():
        warn_not_converged(
            f"{failed.sum()} of {len(path)} points on the path did not converge, the first at "
            f"lambda = {path._lambdas[failed][0]:.4g}; they are flagged in path.stats. "
            "Raise maxiter, end the path sooner with lambda_min_ratio, or use a model whose "
            f"minimum is not on the edge of its domain. {elsewhere}".strip()
        )
    elif elsewhere:
        warn_not_converged(elsewhere)
