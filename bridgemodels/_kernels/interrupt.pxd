from cpython.exc cimport PyErr_CheckSignals


cdef inline int check_interrupt() except -1 nogil:
    """Let Ctrl-C through."""
    with gil:
        PyErr_CheckSignals()
    return 0


cdef inline int spend(double* since_check, double multiplications) except -1 nogil:
    """Look for Ctrl-C every few hundredths of a second of work."""
    since_check[0] += multiplications
    if since_check[0] > 1e8:
        since_check[0] = 0
        check_interrupt()
    return 0
