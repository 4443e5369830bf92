# Sums of exponentials: the inner step of the search for design points, and totals of scaled sums.

cimport cython
from cython cimport view
from libc.math cimport exp


cdef extern from "shares.h" nogil:
    ctypedef struct SharesJob:
        Py_ssize_t n_rows, n_terms, n_first
        const double *level
        double *values
        double *ratio

    void run_log_ratios(const SharesJob *job)


def log_ratios(double[:, ::1] values, const double[::1] level, Py_ssize_t n_first):
    require(0 < n_first < values.shape[1] == level.shape[0])
    result = np.empty(values.shape[0])
    if values.shape[0] == 0:
        return result
    cdef double[::1] ratio = result
    cdef SharesJob job = SharesJob(values.shape[0], values.shape[1], n_first, &level[0], &values[0, 0], &ratio[0])
    with nogil:
        run_log_ratios(&job)
    return result


def total_over_blocks(const double[:, :] scale, const double[:, :, :, ::view.contiguous] sums):
    """Of exp(scale) * sums over their second axis: its largest scale, and the total over the exp of that."""
    cdef Py_ssize_t k, b, r, c, columns = sums.shape[3]
    cdef double weight
    require(scale.shape[0] == sums.shape[0] and 0 < scale.shape[1] == sums.shape[1])
    result = np.empty(sums.shape[0]), np.zeros((sums.shape[0], sums.shape[2], columns))
    cdef double[::1] top = result[0]
    cdef double[:, :, ::1] total = result[1]
    with nogil, cython.boundscheck(False):
        for k in range(sums.shape[0]):
            top[k] = scale[k, 0]
            for b in range(sums.shape[1]):
                top[k] = max(top[k], scale[k, b])
            for b in range(sums.shape[1]):
                weight = exp(scale[k, b] - top[k])
                for r in range(sums.shape[2]):
                    for c in range(columns):
                        total[k, r, c] += weight * sums[k, b, r, c]
    return result
