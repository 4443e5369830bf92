# The integral that combines two tables of log-densities.

cdef extern from "convolution.h" nogil:
    enum:
        C_TABLE_TERMS "TABLE_TERMS"
        C_NODES "NODES"

    ctypedef struct Table:
        Py_ssize_t n_panels
        const double *edges
        const double *series

    ctypedef struct ConvolutionJob:
        Table a, b
        double sign, direction, power, tolerance
        Py_ssize_t count
        const double *arguments
        const double *rule
        double *result

    void run_convolve(const ConvolutionJob *job)


TABLE_TERMS = C_TABLE_TERMS
NODES = C_NODES


cdef Table as_table(const double[::1] edges, const double[:, ::1] series) except *:
    require(edges.shape[0] == series.shape[0] + 1 and series.shape[1] == C_TABLE_TERMS)
    return Table(series.shape[0], &edges[0], &series[0, 0])


def convolve(
    const double[::1] edges_a, const double[:, ::1] series_a, const double[::1] edges_b,
    const double[:, ::1] series_b, double sign, double direction, double power, double tolerance,
    const double[:, ::1] arguments, const double[:, ::1] rule,
):
    require(arguments.shape[1] == 4 and rule.shape[0] == 4 and rule.shape[1] == C_NODES)
    result = np.empty((arguments.shape[0], 2))
    if arguments.shape[0] == 0:
        return result
    cdef double[:, ::1] out = result
    cdef ConvolutionJob job = ConvolutionJob(
        as_table(edges_a, series_a), as_table(edges_b, series_b), sign, direction, power, tolerance,
        arguments.shape[0], &arguments[0, 0], &rule[0, 0], &out[0, 0],
    )
    with nogil:
        run_convolve(&job)
    return result
