# cython: language_level=3, wraparound=False
"""Arrays in, arrays out: shape checks around the loops in the headers, which run without the GIL."""

from libc.stdint cimport uint32_t

import numpy as np


cdef extern from "dispatch.h" nogil:
    enum:
        C_LANES "LANES"
        C_TABLE_TERMS "TABLE_TERMS"
        C_NODES "NODES"
        C_CURVE_TERMS "CURVE_TERMS"
        C_SOBOL_BITS "SOBOL_BITS"
        C_MILLS_TERMS "MILLS_TERMS"
        C_PROBIT_TERMS "PROBIT_TERMS"
        C_ROUGH_EXP_TERMS "ROUGH_EXP_TERMS"
        C_ROUGH_LOG_TERMS "ROUGH_LOG_TERMS"
        C_ROUGH_PROBIT_TERMS "ROUGH_PROBIT_TERMS"
        PAIRS
        PAIR_BITS
    const double C_MILLS_PIVOT "MILLS_PIVOT"
    const double C_PROBIT_PIVOT "PROBIT_PIVOT"
    const double C_MAP_KNEE "MAP_KNEE"
    double mills_series[]
    double probit_series[]
    double rough_exp_series[]
    float rough_log_series[]
    float rough_probit_series[]
    int active_path
    int widest_path()

    ctypedef struct Sobol:
        Py_ssize_t dimension, n_replicates, first_block, n_blocks
        const uint32_t *directions
        const uint32_t *first_pairs
        const uint32_t *keys
        const double *maps
        int roughly

    ctypedef struct LineJob:
        Py_ssize_t n_positive, n_terms, n_rivals, dimension, n_points, n_thresholds
        const Sobol *sobol
        const double *points
        const double *loadings
        const double *base
        const double *slope
        const double *log_weight
        Py_ssize_t n_rules
        const double *rules
        const double *thresholds
        double start, reach, accuracy
        int quantity
        double *scratch
        double *sums
        double *pointwise

    ctypedef struct SobolJob:
        const Sobol *sobol
        double *points
        double *log_weight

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

    ctypedef struct CurveJob:
        double origin, orientation, knee
        Py_ssize_t n_panels
        const double *edges
        const double *probits
        const double *panels
        int kind
        Py_ssize_t count
        const double *x
        double *result
        unsigned char *visited

    ctypedef struct ExponentialSumJob:
        Py_ssize_t n_terms, n_points
        const double *offsets
        const double *base
        const double *sign
        double *result

    ctypedef struct SharesJob:
        Py_ssize_t n_rows, n_terms, n_first
        const double *level
        double *values
        double *gap

    Py_ssize_t line_columns(const LineJob *job)
    Py_ssize_t line_scratch(const LineJob *job)
    void run_line_integrals(const LineJob *job)
    void run_sobol_normals(const SobolJob *job)
    void run_log_ratios(const SharesJob *job)
    void run_convolve(const ConvolutionJob *job)
    void run_evaluate_curve(const CurveJob *job)
    void run_exponential_sums(const ExponentialSumJob *job)


LANES = C_LANES
TABLE_TERMS = C_TABLE_TERMS
NODES = C_NODES
CURVE_TERMS = C_CURVE_TERMS
SOBOL_BITS = C_SOBOL_BITS
MAP_KNEE = C_MAP_KNEE
MILLS_TERMS, MILLS_PIVOT = C_MILLS_TERMS, C_MILLS_PIVOT
PROBIT_TERMS, PROBIT_PIVOT = C_PROBIT_TERMS, C_PROBIT_PIVOT
ROUGH_TERMS = C_ROUGH_EXP_TERMS, C_ROUGH_LOG_TERMS, C_ROUGH_PROBIT_TERMS

cdef tuple PATHS = ("baseline", "avx2", "avx512")


cdef int require(bint shapes_agree) except -1:
    if not shapes_agree:
        raise ValueError("the shapes of the kernel's arrays do not agree")
    return 0


def available_paths():
    return PATHS[:widest_path() + 1]


def current_path():
    return PATHS[active_path]


def select_path(str name):
    global active_path
    active_path = available_paths().index(name)


def set_series(const double[::1] mills, const double[::1] probit):
    cdef Py_ssize_t j
    require(mills.shape[0] == C_MILLS_TERMS and probit.shape[0] == C_PROBIT_TERMS)
    for j in range(C_MILLS_TERMS):
        mills_series[j] = mills[j]
    for j in range(C_PROBIT_TERMS):
        probit_series[j] = probit[j]


def set_rough_series(const double[::1] exp, const double[::1] log, const double[::1] probit):
    cdef Py_ssize_t j
    require((exp.shape[0], log.shape[0], probit.shape[0]) == ROUGH_TERMS)
    for j in range(C_ROUGH_EXP_TERMS):
        rough_exp_series[j] = exp[j]
    for j in range(C_ROUGH_LOG_TERMS):
        rough_log_series[j] = <float>log[j]
    for j in range(C_ROUGH_PROBIT_TERMS):
        rough_probit_series[j] = <float>probit[j]


cdef class SobolPoints:
    """Points that `line_integrals` makes as it goes, so that they never leave the cache."""

    cdef Sobol sobol
    cdef object arrays  # those that `sobol` points into
    cdef readonly Py_ssize_t size

    def __cinit__(
        self, const uint32_t[:, ::1] directions, const uint32_t[:, :, ::1] keys, const double[:, ::1] maps,
        Py_ssize_t first_block, Py_ssize_t n_blocks, bint roughly,
    ):
        cdef Py_ssize_t dimension = maps.shape[0], j, bit, k
        require(dimension == keys.shape[1] == directions.shape[0] and maps.shape[1] == 4)
        require(directions.shape[1] == C_SOBOL_BITS and keys.shape[2] == 2)
        require(0 <= first_block < first_block + n_blocks <= 1 << 26)
        cdef uint32_t[:, ::1] first = np.zeros((dimension, PAIRS), np.uint32)
        for j in range(dimension):
            for bit in range(PAIR_BITS):
                for k in range(1 << bit):
                    first[j, (1 << bit) + k] = first[j, k] ^ directions[j, bit]
        self.arrays, self.size = (directions, first, keys, maps), keys.shape[0] * n_blocks * C_LANES
        self.sobol = Sobol(
            dimension, keys.shape[0], first_block, n_blocks, &directions[0, 0], &first[0, 0], &keys[0, 0, 0],
            &maps[0, 0], roughly,
        )

    def as_arrays(self):
        result = np.empty((self.sobol.dimension, self.size)), np.empty(self.size)
        cdef double[:, ::1] points = result[0]
        cdef double[::1] log_weight = result[1]
        cdef SobolJob job = SobolJob(&self.sobol, &points[0, 0], &log_weight[0])
        with nogil:
            run_sobol_normals(&job)
        return result


def line_integrals(
    source, const double[:, ::1] loadings, const double[::1] base, const double[::1] slope, Py_ssize_t n_positive,
    Py_ssize_t n_terms, const double[:, ::1] rules, const double[:, ::1] thresholds, double start, double reach,
    double accuracy, int quantity, double[:, :, ::1] pointwise,
):
    cdef Py_ssize_t rows = loadings.shape[0], dimension = loadings.shape[1], count = thresholds.shape[0], axes, size
    require(0 <= n_positive <= n_terms <= rows == base.shape[0] == slope.shape[0] and thresholds.shape[1] == 4)
    cdef LineJob job = LineJob(
        n_positive, n_terms, rows - n_terms, dimension, 0, count, NULL, NULL, &loadings[0, 0], &base[0], &slope[0],
        NULL, 1, NULL, &thresholds[0, 0], start, reach, accuracy, quantity, NULL, NULL, NULL,
    )
    cdef const double[:, ::1] points
    cdef const double[::1] log_weight
    if isinstance(source, SobolPoints):
        job.sobol = &(<SobolPoints>source).sobol
        axes, size = job.sobol.dimension, source.size
    else:
        points, log_weight = source
        job.points, job.log_weight, axes, size = &points[0, 0], &log_weight[0], points.shape[0], points.shape[1]
        require(size == log_weight.shape[0])
    require(size % C_LANES == 0 and axes == dimension + (rows > n_terms))
    if rules is not None:
        require(rules.shape[1] == size)
        job.n_rules, job.rules = rules.shape[0], &rules[0, 0]
    if pointwise is not None:
        require((pointwise.shape[0], pointwise.shape[1], pointwise.shape[2]) == (count, 2, size))
        job.pointwise = &pointwise[0, 0, 0]
    result = np.empty((count, size // C_LANES, job.n_rules, line_columns(&job)))
    cdef double[:, :, :, ::1] sums = result
    cdef double[::1] scratch = np.empty(line_scratch(&job))
    job.n_points, job.scratch, job.sums = size, &scratch[0], &sums[0, 0, 0, 0]
    with nogil:
        run_line_integrals(&job)
    return result


def log_ratios(double[:, ::1] values, const double[::1] level, Py_ssize_t n_first):
    require(0 < n_first < values.shape[1] == level.shape[0])
    result = np.empty(values.shape[0])
    if values.shape[0] == 0:
        return result
    cdef double[::1] gap = result
    cdef SharesJob job = SharesJob(values.shape[0], values.shape[1], n_first, &level[0], &values[0, 0], &gap[0])
    with nogil:
        run_log_ratios(&job)
    return result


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


def evaluate_curve(
    double origin, double orientation, double knee, const double[::1] edges, const double[::1] probits,
    const double[:, ::1] panels, int kind, const double[::1] x, double[::1] result, unsigned char[::1] visited,
):
    require(edges.shape[0] == probits.shape[0] == panels.shape[0] == visited.shape[0])
    require(panels.shape[1] == C_CURVE_TERMS + 2 and x.shape[0] == result.shape[0])
    if x.shape[0] == 0:
        return
    cdef CurveJob job = CurveJob(
        origin, orientation, knee, edges.shape[0], &edges[0], &probits[0], &panels[0, 0], kind,
        x.shape[0], &x[0], &result[0], &visited[0],
    )
    with nogil:
        run_evaluate_curve(&job)


def exponential_sums(const double[:, ::1] offsets, const double[::1] base, const double[::1] sign, double[::1] result):
    require(offsets.shape[0] == base.shape[0] == sign.shape[0] and offsets.shape[1] == result.shape[0])
    cdef ExponentialSumJob job = ExponentialSumJob(
        offsets.shape[0], offsets.shape[1], &offsets[0, 0], &base[0], &sign[0], &result[0]
    )
    with nogil:
        run_exponential_sums(&job)
