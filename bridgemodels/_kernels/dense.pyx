"""Products and sums of dense matrices, in either memory order, on SciPy's BLAS."""

from libc.limits cimport INT_MAX
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk

from .simd cimport add_column_moments, add_row_moments, add_rows

import numpy as np

cdef extern from "products.h" nogil:
    ctypedef struct Lines:
        double* data
        Py_ssize_t lead
    bint has_wide_products()
    void add_dots(Py_ssize_t m, Py_ssize_t n, Py_ssize_t depth, Lines a, Lines b, Lines out)
    void add_mixtures(Py_ssize_t m, Py_ssize_t n, Py_ssize_t depth, Lines a, Lines b, Lines out)

# Up to this many rows on the left, a product is bound by memory and not by arithmetic.
cdef int FEW = 32


cdef struct Layout:
    double* data
    bint by_rows
    int lead


cdef Layout layout_of(const double[:, :] a) except *:
    """How BLAS can read a matrix in place."""
    cdef Py_ssize_t n = a.shape[0], p = a.shape[1], lead
    cdef bint by_rows = (p == 1 or a.strides[1] == 8) and (n == 1 or a.strides[0] >= 8 * p)
    if by_rows:
        lead = a.strides[0] // 8 if n > 1 else p
    elif (n == 1 or a.strides[0] == 8) and (p == 1 or a.strides[1] >= 8 * n):
        lead = a.strides[1] // 8 if p > 1 else n
    else:
        raise ValueError("The matrix must be contiguous along its rows or its columns.")
    if max(n, p, lead) > INT_MAX:
        raise ValueError("BLAS takes at most 2**31 - 1 rows or columns.")
    return Layout(<double*>&a[0, 0], by_rows, <int>lead)


cdef inline Lines lines_of(Layout layout) noexcept nogil:
    return Lines(layout.data, layout.lead)


def add_product(const double[:, :] a, const double[:, :] b, double[:, :] out):
    """out += a @ b, for an `out` that is contiguous along its rows."""
    if a.shape[1] != b.shape[0] or out.shape[0] != a.shape[0] or out.shape[1] != b.shape[1]:
        raise ValueError("The factors and the product disagree in shape.")
    if a.shape[0] == 0 or a.shape[1] == 0 or b.shape[1] == 0:
        return
    cdef Layout left = layout_of(a), right = layout_of(b), result = layout_of(out)
    if not result.by_rows:
        raise ValueError("The product must be contiguous along its rows.")
    cdef int m = a.shape[0], k = a.shape[1], n = b.shape[1], unit = 1
    cdef double one = 1
    cdef char* flip_left = "N" if left.by_rows else "T"
    cdef char* flip_right = "N" if right.by_rows else "T"
    with nogil:
        if m == 1 and left.by_rows and right.by_rows and n >= 64:
            add_rows(k, left.data, right.data, right.lead, n, result.data)
        elif m == 1 and left.by_rows:
            # out[0] += b.T @ a[0]
            dgemv(flip_right, &n if right.by_rows else &k, &k if right.by_rows else &n, &one,
                  right.data, &right.lead, left.data, &unit, &one, result.data, &unit)
        elif m <= FEW and left.by_rows and has_wide_products():
            if right.by_rows:
                add_mixtures(m, n, k, lines_of(left), lines_of(right), lines_of(result))
            else:
                add_dots(m, n, k, lines_of(left), lines_of(right), lines_of(result))
        else:
            # out.T += b.T @ a.T
            dgemm(flip_right, flip_left, &n, &m, &k, &one, right.data, &right.lead, left.data,
                  &left.lead, &one, result.data, &result.lead)


def add_upper_gram(const double[:, :] a, double[:, :] out):
    """Add a.T @ a to the upper triangle of an `out` that is contiguous along its rows."""
    if not a.shape[1] == out.shape[0] == out.shape[1]:
        raise ValueError("The matrix and its Gram matrix disagree in shape.")
    if a.shape[0] == 0 or a.shape[1] == 0:
        return
    cdef Layout source = layout_of(a), result = layout_of(out)
    if not result.by_rows:
        raise ValueError("The Gram matrix must be contiguous along its rows.")
    cdef int n = a.shape[0], p = a.shape[1]
    cdef double one = 1
    cdef char* flip = "N" if source.by_rows else "T"
    with nogil:
        # triu(out) += triu(a.T @ a)
        dsyrk("L", flip, &p, &n, &one, source.data, &source.lead, &one, result.data, &result.lead)


def mirror_upper(double[:, ::1] a):
    """Copy the upper triangle of a square matrix onto the lower one."""
    if a.shape[0] != a.shape[1]:
        raise ValueError("The matrix must be square.")
    cdef Py_ssize_t i, j, band, size = a.shape[0]
    with nogil:
        for band in range(0, size, 32):
            for i in range(band, size):
                for j in range(band, min(band + 32, i)):
                    a[i, j] = a[j, i]


def column_moments(const double[:, :] a, const double[::1] weight, const double[::1] probe,
                   const double[::1] shift):
    """weight @ d, weight @ d ** 2 and probe @ d for d = a - shift, and sum(weight @ (a != 0))."""
    cdef Py_ssize_t i, j, n = a.shape[0], p = a.shape[1]
    if not weight.shape[0] == probe.shape[0] == n or shift.shape[0] != p:
        raise ValueError("The matrix, the weights and the shift disagree in shape.")
    result = np.zeros((3, p))
    if n == 0 or p == 0:
        return result, 0.0
    cdef double[:, ::1] sums = result
    cdef double filled = 0
    cdef Layout source = layout_of(a)
    with nogil:
        if source.by_rows:
            for i in range(n):
                filled += add_row_moments(p, &a[i, 0], weight[i], probe[i], &shift[0], &sums[0, 0])
        else:
            for j in range(p):
                filled += add_column_moments(n, &a[0, j], &weight[0], &probe[0], shift[j],
                                             &sums[0, j], p)
    return result, filled


def weigh_rows(const double[:, :] a, const double[::1] shift, const double[::1] factor):
    """(a - shift) * factor[:, None], in the memory order of a."""
    cdef Py_ssize_t i, j, n = a.shape[0], p = a.shape[1]
    if factor.shape[0] != n or shift.shape[0] != p:
        raise ValueError("The matrix, the factors and the shift disagree in shape.")
    if n == 0 or p == 0:
        return np.empty((n, p))
    cdef Layout source = layout_of(a)
    result = np.empty((n, p) if source.by_rows else (p, n))
    cdef double[:, ::1] out = result
    cdef const double* line
    with nogil:
        if source.by_rows:
            for i in range(n):
                line = &a[i, 0]
                for j in range(p):
                    out[i, j] = (line[j] - shift[j]) * factor[i]
        else:
            for j in range(p):
                line = &a[0, j]
                for i in range(n):
                    out[j, i] = (line[i] - shift[j]) * factor[i]
    return result if source.by_rows else result.T
