"""The design matrix, dense or sparse, seen with its columns centred but not copied."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from bridgemodels._common.types import Floats, Indices
from bridgemodels._kernels import dense
from bridgemodels._kernels.quadratic import Quadratic, SparseColumns

# A chunk of a tall matrix stays in cache between its two products.
_CHUNK_ENTRIES = 120_000
_LEAST_CHUNK_ROWS = 512
# Beyond this many standard deviations from zero, centring after a product loses too many digits.
_FAR = 100
_ALWAYS_GRAM = 400


class Matrix(ABC):
    """Stands for ``values - centre``."""

    values: Any
    centre: Floats

    @property
    def n_rows(self) -> int:
        return self.values.shape[0]

    @abstractmethod
    def chunks(self) -> Iterator[slice]: ...

    @abstractmethod
    def multiply(self, thetas: Floats, rows: slice) -> Floats:
        """``thetas @ self[rows].T``"""

    @abstractmethod
    def add_back_product(self, residuals: Floats, rows: slice, out: Floats) -> None:
        """``out += residuals @ self[rows]``"""

    @abstractmethod
    def gram(self, weight: Floats) -> Floats: ...

    @abstractmethod
    def squares(self, weight: Floats) -> Floats:
        """The diagonal of the Gram matrix."""

    @abstractmethod
    def moments(self, weight: Floats) -> tuple[Floats, Floats]:
        """The weighted mean and variance of each column, before any centring."""

    @abstractmethod
    def centred(self, centre: Floats, spread: Floats) -> "Matrix": ...

    @abstractmethod
    def take_columns(self, columns: Indices) -> "Matrix":
        """Some columns. An added intercept, if among them, comes first."""

    @abstractmethod
    def take_rows(self, rows: Indices) -> "Matrix": ...

    @abstractmethod
    def to_array(self) -> Floats:
        """The uncentred entries."""

    def prefers_columns(self) -> bool:
        """Whether coordinate descent is cheaper on the columns than on their Gram matrix."""
        return False

    def column_model(self, weight: Floats, scale: Floats) -> Quadratic:
        raise NotImplementedError


def make_matrix(values: Any, add_intercept: bool) -> Matrix:
    if not sparse.issparse(values):
        return DenseMatrix(values, np.zeros(values.shape[1] + add_intercept), int(add_intercept))
    if add_intercept:
        values = sparse.hstack([sparse.csc_array(np.ones((values.shape[0], 1))), values], "csc")
    return SparseMatrix(sparse.csc_array(values), np.zeros(values.shape[1]))


class DenseMatrix(Matrix):
    """`lead` is 1 if a column of ones stands, unstored, before the values."""

    def __init__(self, values: Floats, centre: Floats, lead: int) -> None:
        self.values, self.centre, self.lead = values, centre, lead
        self._own_centre = centre[lead:]

    def chunks(self) -> Iterator[slice]:
        step = max(_CHUNK_ENTRIES // len(self.centre), _LEAST_CHUNK_ROWS)
        if self.n_rows < 4 * step:
            step = self.n_rows
        return (slice(start, start + step) for start in range(0, self.n_rows, step))

    def multiply(self, thetas: Floats, rows: slice) -> Floats:
        values, own = self.values[rows], thetas[:, self.lead :]
        constant = -np.einsum("kj,j->k", own, self._own_centre)
        eta = np.empty((len(thetas), len(values)))
        eta[:] = (constant + thetas[:, 0] if self.lead else constant)[:, None]
        if own.shape[1] > 2000 and len(used := np.flatnonzero(own.any(axis=0))) < own.shape[1] / 12:
            values, own = _take(values, used), own.take(used, axis=1)
        dense.add_product(own, values.T, eta)
        return eta

    def add_back_product(self, residuals: Floats, rows: slice, out: Floats) -> None:
        sums = residuals.sum(axis=1, keepdims=True)
        dense.add_product(residuals, self.values[rows], out[:, self.lead :])
        dense.add_product(-sums, self.centre[None], out)
        out[:, : self.lead] += sums

    def gram(self, weight: Floats) -> Floats:
        own = np.zeros((self.values.shape[1],) * 2)
        border, root = np.zeros((1, len(own))), np.sqrt(weight)
        for rows in self.chunks():
            weighed = dense.weigh_rows(self.values[rows], self._own_centre, root[rows])
            dense.add_upper_gram(weighed, own)
            if self.lead:
                dense.add_product(root[None, rows], weighed, border)
        dense.mirror_upper(own)
        return np.block([[weight.sum(), border], [border.T, own]]) if self.lead else own

    def squares(self, weight: Floats) -> Floats:
        own = dense.column_moments(self.values, weight, self._own_centre)[1]
        return np.concatenate([[weight.sum()] * self.lead, own])

    def moments(self, weight: Floats) -> tuple[Floats, Floats]:
        # Sums about a row of the data are exactly zero for a constant column.
        origin = np.array(self.values[np.argmax(weight)])
        first, second = dense.column_moments(self.values, weight, origin) / weight.sum()
        mean, variance = origin + first, np.maximum(second - first**2, 0)
        return np.concatenate([[1.0] * self.lead, mean]), np.concatenate([[0.0] * self.lead, variance])

    def centred(self, centre: Floats, spread: Floats) -> Matrix:
        if np.any(np.abs(centre) > _FAR * spread):
            return DenseMatrix(self.values - centre[self.lead :], np.zeros(len(centre)), self.lead)
        return DenseMatrix(self.values, centre, self.lead)

    def take_columns(self, columns: Indices) -> Matrix:
        taken = _take(self.values, np.maximum(columns - self.lead, 0))
        taken[:, columns < self.lead] = 1.0
        return DenseMatrix(taken, self.centre[columns], 0)

    def take_rows(self, rows: Indices) -> Matrix:
        return DenseMatrix(_take(self.values.T, rows).T, self.centre, self.lead)

    def to_array(self) -> Floats:
        return np.column_stack([np.ones((self.n_rows, self.lead)), self.values])


def _take(values: Floats, columns: Indices) -> Floats:
    """Columns, in the same memory order; `take` would first copy all of an F-ordered array."""
    if values.flags.c_contiguous:
        return values.take(columns, axis=1)
    return values.T.take(columns, axis=0).T if values.flags.f_contiguous else values[:, columns]


class SparseMatrix(Matrix):
    def __init__(self, values: Any, centre: Floats) -> None:
        self.values, self.centre = values, centre
        self._transposed = values.T

    def chunks(self) -> Iterator[slice]:
        yield slice(0, self.n_rows)

    def multiply(self, thetas: Floats, rows: slice) -> Floats:
        eta = np.ascontiguousarray((self.values @ thetas.T).T)
        eta -= np.einsum("kj,j->k", thetas, self.centre)[:, None]
        return eta

    def add_back_product(self, residuals: Floats, rows: slice, out: Floats) -> None:
        out += (self._transposed @ residuals.T).T
        dense.add_product(-residuals.sum(axis=1, keepdims=True), self.centre[None], out)

    def _with_entries(self, entries: Floats) -> Any:
        """The transpose, with other numbers in the same places."""
        places = self.values.indices, self.values.indptr
        return sparse.csr_array((entries, *places), shape=self._transposed.shape)

    def gram(self, weight: Floats) -> Floats:
        weighed = self._with_entries(self.values.data * weight[self.values.indices])
        gram = (weighed @ self.values).toarray(order="C")
        half = np.outer(self._transposed @ weight - self.centre * (weight.sum() / 2), self.centre)
        gram -= half + half.T
        return gram

    def squares(self, weight: Floats) -> Floats:
        return self._squares_about(self.centre, weight)

    def _squares_about(self, centre: Floats, weight: Floats) -> Floats:
        counts = np.diff(self.values.indptr)
        stored = self._with_entries((self.values.data - np.repeat(centre, counts)) ** 2) @ weight
        pattern = self._with_entries(np.ones(self.values.nnz))
        unstored = weight.sum() - pattern @ weight
        return stored + np.where(unstored > 1e-11 * weight.sum(), unstored, 0) * centre**2

    def moments(self, weight: Floats) -> tuple[Floats, Floats]:
        mean = self._transposed @ weight / weight.sum()
        return mean, self._squares_about(mean, weight) / weight.sum()

    def centred(self, centre: Floats, spread: Floats) -> Matrix:
        # A column that far from zero is all but full, so shifting it costs no sparsity.
        shift = np.where(np.abs(centre) > _FAR * spread, centre, 0.0)
        if not shift.any():
            return SparseMatrix(self.values, centre)
        shifts = sparse.csc_array(np.ones((self.n_rows, 1))) @ sparse.csc_array(shift[None])
        return SparseMatrix(sparse.csc_array(self.values - shifts), centre - shift)

    def take_columns(self, columns: Indices) -> Matrix:
        return SparseMatrix(self.values[:, columns], self.centre[columns])

    def take_rows(self, rows: Indices) -> Matrix:
        return SparseMatrix(self.values[rows], self.centre)

    def to_array(self) -> Floats:
        return self.values.toarray()

    def prefers_columns(self) -> bool:
        width = len(self.centre)
        return width > _ALWAYS_GRAM and width**2 > 8 * self.values.nnz and self.n_rows < 2**31

    def column_model(self, weight: Floats, scale: Floats) -> Quadratic:
        starts = self.values.indptr.astype(np.int64, copy=False)
        rows = self.values.indices.astype(np.int32, copy=False)
        return SparseColumns(starts, rows, self.values.data, weight, self.centre, scale)
