cimport cython

from .inverse cimport SupportInverse
from .iterate cimport Checkpoint, Iterate
from .newton cimport SupportNewton

cdef enum:
    MAX_TRIALS = 12

cdef struct Move:
    Py_ssize_t leaving, entering
    double value, rise


@cython.final
cdef class MoveSearch:
    cdef Iterate point
    cdef SupportNewton newton
    cdef SupportInverse inverse
    cdef Checkpoint before
    cdef Move ranked[MAX_TRIALS]
    cdef int n_ranked
    cdef double slack
    cdef double[::1] solved, drop_rise, drop_scale, pivot, promise

    cdef void offer(self, Py_ssize_t leaving, Py_ssize_t entering, double value, double rise,
                    double scale) noexcept nogil
    cdef double penalty_of(self, Py_ssize_t j, double x) noexcept nogil
    cdef void offer_drops(self) noexcept nogil
    cdef void offer_entry(self, Py_ssize_t leaving, double drop_rise, Py_ssize_t j, double slope,
                          double rest) noexcept nogil
    cdef void offer_bound_exits(self, Py_ssize_t j) noexcept nogil
    cdef void offer_entries(self, Py_ssize_t j) noexcept nogil
    cdef void rank(self, const double* cutoffs, Py_ssize_t candidates) noexcept nogil
    cdef int make(self, Move move) except -1 nogil
    cdef int improve(self, const double* cutoffs, Py_ssize_t candidates, double slack,
                     double tol) except -1 nogil
