"""The inverse of the support's Gram matrix, updated as coordinates come and go.

It proposes steps and ranks moves. Each is then judged on the objective, so the rounding that
updates gather can cost time and never correctness.
"""

cimport cython
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

from .interrupt cimport check_interrupt
from .quadratic cimport Gram
from .simd cimport add_rows, axpy, dot

import numpy as np

# A column that the others explain to this share of its square stays out.
cdef double DEPENDENT = 1e-12
# LAPACK inverts from scratch in the time of updating about this share of the support.
cdef double REBUILD_SHARE = 0.25


@cython.final
cdef class SupportInverse:
    def __init__(self, Gram gram):
        self.gram = gram
        self.members = np.empty(gram.size, dtype=np.intp)
        self.position = np.full(gram.size, -1, dtype=np.intp)
        self.column, self.solved = np.empty((2, gram.size))
        self.capacity = min(gram.size, 32)
        self.matrix = np.empty((self.capacity, self.capacity))

    cdef void clear(self) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(self.count):
            self.position[self.members[a]] = -1
        self.count = 0

    cdef int reserve(self, Py_ssize_t needed) except -1 nogil:
        if needed <= self.capacity:
            return 0
        with gil:
            self.capacity = min(self.gram.size, needed + needed // 2)
            grown = np.empty((self.capacity, self.capacity))
            grown[:self.count, :self.count] = np.asarray(self.matrix)[:self.count, :self.count]
            self.matrix = grown
        return 0

    cdef void apply(self, const double* vector, double* out) noexcept nogil:
        """out = inverse @ vector, both in the order of `members`."""
        memset(out, 0, self.count * sizeof(double))
        add_rows(self.count, NULL, vector, &self.matrix[0, 0], self.capacity, self.count, out)

    cdef double regress(self, Py_ssize_t j, double* out) noexcept nogil:
        """Write column j's coefficients on the members; return its unexplained square."""
        cdef Py_ssize_t a
        for a in range(self.count):
            self.column[a] = self.gram.entries[j, self.members[a]]
        self.apply(&self.column[0], out)
        return self.gram.entries[j, j] - dot(self.count, &self.column[0], out)

    cdef bint add(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t a, k = self.count
        cdef double* solved = &self.solved[0]
        cdef double rest = self.regress(j, solved)
        if not rest > DEPENDENT * self.gram.entries[j, j]:
            return False
        for a in range(k):
            axpy(k, solved[a] / rest, solved, &self.matrix[a, 0])
            self.matrix[a, k] = self.matrix[k, a] = -solved[a] / rest
        self.matrix[k, k] = 1 / rest
        self.members[k], self.position[j] = j, k
        self.count += 1
        return True

    cdef void remove(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t a, gone = self.position[j], last = self.count - 1
        cdef double* row = &self.solved[0]
        memcpy(row, &self.matrix[gone, 0], self.count * sizeof(double))
        for a in range(self.count):
            axpy(self.count, -row[a] / row[gone], row, &self.matrix[a, 0])
            self.matrix[a, gone] = self.matrix[a, last]
        if gone != last:
            memcpy(&self.matrix[gone, 0], &self.matrix[last, 0], last * sizeof(double))
        self.members[gone] = self.members[last]
        self.position[self.members[gone]] = gone
        self.position[j] = -1
        self.count = last

    cdef bint rebuild(self, const unsigned char* wanted) noexcept nogil:
        """Invert from scratch; leave the inverse empty if the columns are dependent."""
        cdef int k = 0, info, lead = <int>self.capacity
        cdef Py_ssize_t a, b
        self.clear()
        for a in range(self.gram.size):
            self.members[k] = a
            k += wanted[a]
        for a in range(k):
            for b in range(a, k):
                self.matrix[a, b] = self.gram.entries[self.members[a], self.members[b]]
            self.column[a] = self.matrix[a, a]
        dpotrf("L", &k, &self.matrix[0, 0], &lead, &info)  # matrix = cholesky(matrix).T
        for a in range(k):
            if info != 0 or self.matrix[a, a] ** 2 <= DEPENDENT * self.column[a]:
                return False
        dpotri("L", &k, &self.matrix[0, 0], &lead, &info)  # upper half of inv(matrix.T @ matrix)
        for a in range(k):
            self.position[self.members[a]] = a
            for b in range(a):
                self.matrix[a, b] = self.matrix[b, a]
        self.count = k
        return True

    cdef double cost_to_follow(self, const unsigned char* wanted) noexcept nogil:
        """Roughly the multiplications that `follow` would take."""
        cdef Py_ssize_t j
        cdef double size = 0, changes = 0
        for j in range(self.gram.size):
            size += wanted[j]
            changes += wanted[j] != (self.position[j] >= 0)
        return 2 * size * size * min(changes, REBUILD_SHARE * size)

    cdef int follow(self, const unsigned char* wanted) except -1 nogil:
        """Make the members the wanted coordinates, less any that the others explain."""
        cdef Py_ssize_t j, size = 0, changes = 0
        for j in range(self.gram.size):
            size += wanted[j]
            changes += wanted[j] != (self.position[j] >= 0)
        self.reserve(size)
        if changes > 8 + REBUILD_SHARE * size and self.rebuild(wanted):
            return 0
        for j in range(self.gram.size):
            if self.position[j] >= 0 and not wanted[j]:
                self.remove(j)
        for j in range(self.gram.size):
            if self.position[j] < 0 and wanted[j] and self.add(j) and self.count > 1000:
                check_interrupt()
        return 0
