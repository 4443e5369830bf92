# The integrands of gradients along lines, and the steps of a walk's.

cdef extern from "gradient.h" nogil:
    const double LOG_ZERO

    ctypedef struct DerivativeJob:
        Py_ssize_t n_positive, n_terms, n_rivals, n_rows, dimension, n_points, n_thresholds, n_rules, n_columns
        const double *points
        const double *log_weight
        const double *rules
        const double *loadings
        const double *base
        const double *slope
        const double *thresholds
        const double *level
        const double *sigma
        const double *rate
        const double *term_level
        const double *others
        double start, reach, accuracy
        int order, pairs
        double *scratch
        double *scale
        double *sums

    Py_ssize_t derivative_scratch(const DerivativeJob *job)
    void run_line_derivatives(const DerivativeJob *job)


cdef extern from "gaussian_step.h" nogil:
    enum:
        C_BAND_UNIT "BAND_UNIT"

    ctypedef struct StepJob:
        Py_ssize_t n_vectors, n_points, size, width
        const double *centres
        double sd
        int to_grid
        double *at_points
        double *on_grid
        double *weights

    void run_gaussian_step(const StepJob *job)


BAND_UNIT = C_BAND_UNIT


def gaussian_step(
    const double[::1] centres, double sd, Py_ssize_t size, Py_ssize_t width, double[:, ::1] vectors, bint to_grid,
):
    cdef Py_ssize_t count = centres.shape[0]
    require(0 < width <= size and width % C_BAND_UNIT == 0 and vectors.shape[1] == (count if to_grid else size))
    result = np.zeros((vectors.shape[0], size if to_grid else count))
    cdef double[:, ::1] out = result
    cdef double[::1] weights = np.empty(2 * width)
    cdef StepJob job = StepJob(
        vectors.shape[0], count, size, width, &centres[0], sd, to_grid, &vectors[0, 0], &out[0, 0], &weights[0],
    )
    if not to_grid:
        job.at_points, job.on_grid = job.on_grid, job.at_points
    with nogil:
        run_gaussian_step(&job)
    return result


def line_derivatives(
    const double[:, ::1] points, const double[::1] log_weight, const double[:, ::1] rules,
    const double[:, ::1] loadings, const double[::1] base, const double[::1] slope, Py_ssize_t n_positive,
    const double[:, ::1] thresholds, const double[::1] level, const double[::1] sigma, const double[::1] rate,
    const double[::1] term_level, const double[:, ::1] others, double start, double reach, double accuracy, int order,
    bint pairs,
):
    cdef Py_ssize_t n_terms = term_level.shape[0], rivals = base.shape[0] - n_terms
    cdef Py_ssize_t rows = level.shape[0], size = points.shape[1]
    cdef Py_ssize_t columns = 1 + (rows * (rows + 1) // 2 if pairs else 2 * rows)
    require(0 <= n_positive <= n_terms and rivals >= 0 and base.shape[0] == slope.shape[0] == loadings.shape[0])
    require(size == log_weight.shape[0] == rules.shape[1] and size % C_LANES == 0)
    require(rows == sigma.shape[0] == rate.shape[0] == 1 + n_terms + others.shape[0] and others.shape[1] == n_terms)
    require(points.shape[0] == loadings.shape[1] + (rivals > 0) and thresholds.shape[1] == 4 and pairs <= order <= 3)
    shape = thresholds.shape[0], size // C_LANES
    result = np.full(shape, LOG_ZERO), np.zeros((*shape, rules.shape[0], columns))
    cdef double[:, ::1] scale = result[0]
    cdef double[:, :, :, ::1] sums = result[1]
    cdef DerivativeJob job = DerivativeJob(
        n_positive, n_terms, rivals, rows, loadings.shape[1], size, thresholds.shape[0], rules.shape[0], columns,
        &points[0, 0], &log_weight[0], &rules[0, 0], &loadings[0, 0], &base[0], &slope[0], &thresholds[0, 0],
        &level[0], &sigma[0], &rate[0], &term_level[0], NULL, start, reach, accuracy, order, pairs,
        NULL, &scale[0, 0], &sums[0, 0, 0, 0],
    )
    cdef double[::1] scratch = np.zeros(derivative_scratch(&job))
    job.scratch = &scratch[0]
    if others.shape[0]:
        job.others = &others[0, 0]
    with nogil:
        run_line_derivatives(&job)
    return result
