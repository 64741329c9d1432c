"""Products of a compressed sparse matrix with a few dense vectors at once."""

cimport cython
from libc.stdint cimport int32_t, int64_t

from .aligned cimport aligned_empty

import numpy as np

cdef extern from "compressed.h" nogil:
    enum: AHEAD, BUNDLE
    double sparse_dot(int64_t count, const int32_t* places, const double* values, const double* x)
    ctypedef struct SparseLines:
        Py_ssize_t count
        const int64_t* starts
        const int32_t* places
        const double* values
        int64_t fetch_until
    void gather_bundle(SparseLines lines, const double* bundle, int size, double* out,
                       Py_ssize_t stride)
    void scatter_bundle(SparseLines lines, const double* factors, Py_ssize_t stride, int size,
                        double* bundle)

# A bundle up to this wide stays in the cache.
cdef Py_ssize_t CACHED_WIDTH = 4096


cdef object new_bundle(Py_ssize_t width):
    """Zeros whose rows each fill one line of the cache."""
    bundle = aligned_empty(width * BUNDLE).reshape(width, BUNDLE)
    bundle.fill(0)
    return bundle


@cython.final
cdef class Compressed:
    """Lines of `width` entries, of which a few are stored: the rows of CSR, or columns of CSC.

    Within a line the places must rise.
    """

    cdef const int64_t[::1] starts
    cdef const int32_t[::1] places
    cdef const double[::1] values
    cdef const int32_t* place
    cdef const double* value
    cdef readonly Py_ssize_t n_lines, width

    def __init__(self, const int64_t[::1] starts, const int32_t[::1] places,
                 const double[::1] values, Py_ssize_t width):
        self.n_lines, self.width = starts.shape[0] - 1, width
        if (self.n_lines < 1 or width < 1 or starts[0] != 0 or np.diff(starts).min() < 0
                or not starts[self.n_lines] == places.shape[0] == values.shape[0]):
            raise ValueError("The parts of the sparse matrix disagree in shape.")
        if places.shape[0]:
            if np.asarray(places).view(np.uint32).max() >= width:
                raise ValueError("An index of the sparse matrix is out of range.")
            self.place, self.value = &places[0], &values[0]
        self.starts, self.places, self.values = starts, places, values

    def __reduce__(self):
        parts = np.asarray(self.starts), np.asarray(self.places), np.asarray(self.values)
        return Compressed, (*parts, self.width)

    cdef int check(self, Py_ssize_t first, Py_ssize_t count, Py_ssize_t width) except -1:
        if first < 0 or first + count > self.n_lines or width != self.width:
            raise ValueError("The vectors and the sparse matrix disagree in shape.")
        return 0

    cdef SparseLines lines(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef int64_t fetch_until = self.values.shape[0] - AHEAD if self.width > CACHED_WIDTH else 0
        return SparseLines(count, &self.starts[first], self.place, self.value, fetch_until)

    def gather(self, const double[:, ::1] vectors, Py_ssize_t first, double[:, ::1] out):
        """out += vectors @ lines[first:first + out.shape[1]].T"""
        self.check(first, out.shape[1], vectors.shape[1])
        if out.shape[0] != vectors.shape[0]:
            raise ValueError("The vectors and the product disagree in shape.")
        cdef Py_ssize_t done
        if vectors.shape[0] == 1:
            with nogil:
                self.gather_one(&vectors[0, 0], first, out[0])
            return
        cdef double[:, ::1] bundle = new_bundle(self.width)
        for done in range(0, vectors.shape[0], BUNDLE):
            with nogil:
                self.gather_some(vectors[done:done + BUNDLE], first, bundle, out[done:])

    cdef void gather_one(self, const double* x, Py_ssize_t first, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, at
        for i in range(out.shape[0]):
            at = self.starts[first + i]
            out[i] += sparse_dot(self.starts[first + i + 1] - at, self.place + at,
                                 self.value + at, x)

    cdef void gather_some(self, const double[:, ::1] vectors, Py_ssize_t first,
                          double[:, ::1] bundle, double[:, ::1] out) noexcept nogil:
        cdef Py_ssize_t i, k, size = vectors.shape[0]
        for i in range(self.width):
            for k in range(size):
                bundle[i, k] = vectors[k, i]
        gather_bundle(self.lines(first, out.shape[1]), &bundle[0, 0], <int>size, &out[0, 0],
                      out.strides[0] // 8)

    def scatter(self, const double[:, ::1] factors, Py_ssize_t first, double[:, ::1] out):
        """out += factors @ lines[first:first + factors.shape[1]]"""
        self.check(first, factors.shape[1], out.shape[1])
        if out.shape[0] != factors.shape[0]:
            raise ValueError("The factors and the product disagree in shape.")
        cdef Py_ssize_t done
        if factors.shape[0] == 1:
            with nogil:
                self.scatter_one(factors[0], first, &out[0, 0])
            return
        cdef double[:, ::1] bundle = new_bundle(self.width)
        for done in range(0, factors.shape[0], BUNDLE):
            with nogil:
                self.scatter_some(factors[done:done + BUNDLE], first, bundle, out[done:])

    cdef void scatter_one(self, const double[::1] factors, Py_ssize_t first,
                          double* out) noexcept nogil:
        cdef Py_ssize_t i, at
        cdef double factor
        for i in range(factors.shape[0]):
            factor = factors[i]
            if factor != 0:
                for at in range(self.starts[first + i], self.starts[first + i + 1]):
                    out[self.place[at]] += factor * self.value[at]

    cdef void scatter_some(self, const double[:, ::1] factors, Py_ssize_t first,
                           double[:, ::1] bundle, double[:, ::1] out) noexcept nogil:
        cdef Py_ssize_t i, k, size = factors.shape[0]
        bundle[:, :] = 0
        scatter_bundle(self.lines(first, factors.shape[1]), &factors[0, 0],
                       factors.strides[0] // 8, <int>size, &bundle[0, 0])
        for i in range(self.width):
            for k in range(size):
                out[k, i] += bundle[i, k]

    def upper_gram(self, const double[::1] weight):
        """The upper triangle of lines.T @ diag(weight) @ lines."""
        self.check(0, weight.shape[0], self.width if weight.shape[0] == self.n_lines else -1)
        result = np.zeros((self.width, self.width))
        cdef double[:, ::1] gram = result
        cdef Py_ssize_t i, a, b, end
        cdef double factor
        cdef double* row
        with nogil:
            for i in range(self.n_lines):
                end = self.starts[i + 1]
                for a in range(self.starts[i], end):
                    factor, row = weight[i] * self.value[a], &gram[self.place[a], 0]
                    for b in range(a, end):
                        row[self.place[b]] += factor * self.value[b]
        return result

    def stored_moments(self, const double[::1] weight, const double[::1] shift):
        """For each line, over its stored entries: the weight, and its sum with (x - shift) ** 2."""
        self.check(0, shift.shape[0], weight.shape[0] if shift.shape[0] == self.n_lines else -1)
        result = np.empty((2, self.n_lines))
        cdef double[:, ::1] sums = result
        cdef Py_ssize_t i, at
        cdef double total, squares, gap
        with nogil:
            for i in range(self.n_lines):
                total = squares = 0
                for at in range(self.starts[i], self.starts[i + 1]):
                    gap = self.value[at] - shift[i]
                    total += weight[self.place[at]]
                    squares += weight[self.place[at]] * gap * gap
                sums[0, i], sums[1, i] = total, squares
        return result
