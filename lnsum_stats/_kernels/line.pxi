# The integrand along lines.

cdef extern from "line.h" nogil:
    enum:
        C_STUDENT_TERMS "STUDENT_TERMS"

    ctypedef struct StudentLaw:
        double df, log_peak
        const double *series
        Py_ssize_t n_nodes
        const double *nodes

    ctypedef struct LineJob:
        Py_ssize_t n_positive, n_terms, n_rivals, dimension, n_axes, n_points, n_thresholds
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
        const double *scale
        const StudentLaw *student
        int stops_at_zero

    Py_ssize_t line_columns(const LineJob *job)
    Py_ssize_t line_scratch(const LineJob *job)
    void run_line_integrals(const LineJob *job)


STUDENT_TERMS = C_STUDENT_TERMS


def line_integrals(
    source, const double[:, ::1] loadings, const double[::1] base, const double[::1] slope, Py_ssize_t n_positive,
    Py_ssize_t n_terms, const double[:, ::1] rules, const double[:, ::1] thresholds, double start, double reach,
    double accuracy, int quantity, double[:, :, ::1] pointwise, const double[::1] scale=None, student=None,
    bint stops_at_zero=False,
):
    cdef Py_ssize_t rows = loadings.shape[0], dimension = loadings.shape[1], count = thresholds.shape[0], size
    require(0 <= n_positive <= n_terms <= rows == base.shape[0] == slope.shape[0] and thresholds.shape[1] == 4)
    cdef LineJob job = LineJob(
        n_positive, n_terms, rows - n_terms, dimension, 0, 0, count, NULL, NULL, &loadings[0, 0], &base[0],
        &slope[0], NULL, 1, NULL, &thresholds[0, 0], start, reach, accuracy, quantity, NULL, NULL, NULL, NULL,
        NULL, stops_at_zero,
    )
    cdef const double[:, ::1] points
    cdef const double[::1] log_weight
    source, log_weight = source if isinstance(source, tuple) else (source, None)
    if isinstance(source, SobolPoints):
        job.sobol = &(<SobolPoints>source).sobol
        job.n_axes, size = job.sobol.dimension, source.size
    else:
        points = source
        job.points, job.n_axes, size = &points[0, 0], points.shape[0], points.shape[1]
    if log_weight is not None or job.sobol == NULL:
        require(log_weight is not None and size == log_weight.shape[0])
        job.log_weight = &log_weight[0]
    cdef bint draws_scale = job.sobol != NULL and scale is not None
    require(size % C_LANES == 0 and job.n_axes == dimension + (rows > n_terms) + draws_scale)
    if rules is not None:
        require(rules.shape[1] == size)
        job.n_rules, job.rules = rules.shape[0], &rules[0, 0]
    if pointwise is not None:
        require((pointwise.shape[0], pointwise.shape[1], pointwise.shape[2]) == (count, line_columns(&job) - 1, size))
        job.pointwise = &pointwise[0, 0, 0]
    if scale is not None:
        require(scale.shape[0] == size)
        job.scale = &scale[0]
    cdef StudentLaw law
    cdef const double[::1] series
    cdef const double[:, ::1] nodes
    if student is not None:
        law.df, law.log_peak, series, nodes = student
        require(series.shape[0] == C_STUDENT_TERMS and nodes.shape[1] == 3 and rows == n_terms)
        law.series, law.n_nodes, law.nodes, job.student = &series[0], nodes.shape[0], &nodes[0, 0], &law
    result = np.empty((count, size // C_LANES, job.n_rules, line_columns(&job)))
    cdef double[:, :, :, ::1] sums = result
    cdef double[::1] scratch = np.empty(line_scratch(&job))
    job.n_points, job.scratch, job.sums = size, &scratch[0], &sums[0, 0, 0, 0]
    with nogil:
        run_line_integrals(&job)
    return result


def sobol_axis(SobolPoints points, Py_ssize_t axis):
    """One of the first coordinates, for the price of those alone."""
    require(0 <= axis < points.sobol.dimension)
    directions, _, keys, maps = [np.asarray(array) for array in points.arrays]
    leading = SobolPoints(
        directions[: axis + 1], keys[:, : axis + 1].copy(), maps[: axis + 1], points.sobol.first_block,
        points.sobol.n_blocks, points.sobol.roughly,
    )
    return leading.as_arrays()[0][axis]
