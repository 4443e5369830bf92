# The inner step of the search for design points.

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
