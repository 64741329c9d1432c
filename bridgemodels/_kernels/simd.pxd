cdef extern from "simd.h" nogil:
    void vector_power(Py_ssize_t n, const double* x, const double* exponent, double* out)
    void axpy(Py_ssize_t n, double a, const double* x, double* y)
    void axpy4(Py_ssize_t n, const double* a, const double** rows, double* y)
    double dot(Py_ssize_t n, const double* x, const double* y)
    void add_row_moments(Py_ssize_t p, const double* row, double weight,
                         const double* shift, double* first, double* second)
    void add_column_moments(Py_ssize_t n, const double* column, const double* weight,
                            double shift, double* first, double* second)


cdef inline void add_rows(Py_ssize_t count, const Py_ssize_t* which, const double* factors,
                          const double* matrix, Py_ssize_t stride, Py_ssize_t width,
                          double* out) noexcept nogil:
    """out += factors @ matrix[which, :width]; a null `which` means the first rows."""
    cdef const double* rows[4]
    cdef double held[4]
    cdef Py_ssize_t i, n_held = 0
    for i in range(count):
        if factors[i] != 0:
            rows[n_held] = matrix + (which[i] if which else i) * stride
            held[n_held] = factors[i]
            n_held += 1
        if n_held == 4:
            axpy4(width, held, rows, out)
            n_held = 0
    for i in range(n_held):
        axpy(width, held[i], rows[i], out)
