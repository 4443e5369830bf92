# Signed sums of exponentials.

cdef extern from "exponential_sum.h" nogil:
    ctypedef struct ExponentialSumJob:
        Py_ssize_t n_terms, n_points
        const double *offsets
        const double *base
        const double *sign
        double *result

    void run_exponential_sums(const ExponentialSumJob *job)


def exponential_sums(const double[:, ::1] offsets, const double[::1] base, const double[::1] sign, double[::1] result):
    require(offsets.shape[0] == base.shape[0] == sign.shape[0] and offsets.shape[1] == result.shape[0])
    cdef ExponentialSumJob job = ExponentialSumJob(
        offsets.shape[0], offsets.shape[1], &offsets[0, 0], &base[0], &sign[0], &result[0]
    )
    with nogil:
        run_exponential_sums(&job)
