# One set of sampled lines for several thresholds.

from libc.math cimport NAN
from libc.stdint cimport int32_t


cdef extern from "sampling.h" nogil:
    enum:
        C_SINGLE_MILLS_TERMS "SINGLE_MILLS_TERMS"
        C_CONTROLS "CONTROLS"
        C_STATISTICS "STATISTICS"
        C_WINDOWS "WINDOWS"
        FORMS
        TILTS
    const double C_NORMAL_REACH "NORMAL_REACH"
    float single_mills_series[]
    double exp_range

    ctypedef struct ControlJob:
        const float *forms
        const float *basis
        const float *windows

    ctypedef struct Row:
        pass

    ctypedef struct RowJob:
        Py_ssize_t n_terms, n_rows, n_thresholds
        int order, pairs
        const Row *rows
        const float *others
        const float *rises
        const float *forms
        const float *moves
        const float *targets
        float start, side, bend
        float *scratch
        float *sums

    ctypedef struct SharedJob:
        const Sobol *sobol
        Py_ssize_t n_terms, dimension, n_shifts, n_coefficients, n_checks, n_thresholds, n_scales, group
        const ControlJob *controls
        const RowJob *derivatives
        Py_ssize_t checks_before
        const float *loadings
        const float *weighting
        const float *mixture
        const int32_t *shifted
        const float *rows
        const float *offsets
        const float *terms
        const float *thresholds
        const float *scales
        const float *needed_from
        float lowest, highest, settled, start, rate, last_step, side, log_weight, unshifted
        int quantity, keeps_all
        float *scratch
        float *sums
        float *pointwise
        float *kept
        unsigned char *deferred

    Py_ssize_t row_width(const RowJob *job)
    Py_ssize_t row_scratch(const RowJob *job)
    Py_ssize_t shared_width(const SharedJob *job)
    Py_ssize_t shared_scratch(const SharedJob *job)
    void run_shared_lines(const SharedJob *job)


SINGLE_MILLS_TERMS, NORMAL_REACH = C_SINGLE_MILLS_TERMS, C_NORMAL_REACH
CONTROLS, STATISTICS, WINDOWS = C_CONTROLS, C_STATISTICS, C_WINDOWS


def set_single_series(const double[::1] mills):
    global exp_range
    exp_range = 60
    require(mills.shape[0] == C_SINGLE_MILLS_TERMS)
    for j in range(C_SINGLE_MILLS_TERMS):
        single_mills_series[j] = <float>mills[j]


cdef class SampledRows:
    """For one call of `shared_lines` with so many groups, which adds to `sums`."""

    cdef RowJob job
    cdef tuple arrays
    cdef readonly object sums

    def __init__(
        self, Py_ssize_t groups, *, int order, bint pairs, const float[:, ::1] rows, const float[:, ::1] others,
        const float[:, ::1] rises, const float[:, ::1] forms, const float[:, ::1] moves, const float[::1] targets,
        float bend,
    ):
        cdef Py_ssize_t n = forms.shape[1], n_rows = rows.shape[0], count = targets.shape[0]
        require((n_rows, rows.shape[1]) == (1 + n + others.shape[0], 1 + 2 * TILTS) and pairs <= order <= 3)
        require((rises.shape[0], forms.shape[0], moves.shape[0]) == (3, 2, 2 * TILTS * n_rows))
        require(others.shape[1] == rises.shape[1] == moves.shape[1] == n)
        self.job = RowJob(
            n, n_rows, count, order, pairs, <const Row *>&rows[0, 0], NULL, &rises[0, 0], &forms[0, 0], &moves[0, 0],
            &targets[0], 0, 0, bend, NULL, NULL,
        )
        if others.shape[0]:
            self.job.others = &others[0, 0]
        self.sums = np.zeros((groups, count, row_width(&self.job)), np.float32)
        cdef float[:, :, ::1] sums = self.sums
        cdef float[::1] scratch = np.zeros(row_scratch(&self.job), np.float32)
        self.job.scratch, self.job.sums = &scratch[0], &sums[0, 0, 0]
        self.arrays = rows, others, rises, forms, moves, targets, scratch


def shared_lines(
    SobolPoints points, int quantity, Py_ssize_t group, float[:, :, ::1] pointwise, *, const float[:, ::1] loadings,
    const float[:, ::1] weighting, const float[:, ::1] mixture, const int32_t[::1] shifted, const float[:, ::1] rows,
    const float[::1] offsets, const float[:, ::1] terms, const float[::1] thresholds, const float[::1] needed_from,
    Py_ssize_t checks_before, float lowest, float highest, float settled, float start, float rate, float last_step,
    float side, float log_weight, float unshifted, const float[:, ::1] scales=None, const float[:, ::1] forms=None,
    const float[:, ::1] basis=None, const float[:, ::1] windows=None, SampledRows derivatives=None,
):
    cdef Py_ssize_t n = loadings.shape[0], dimension = loadings.shape[1], shifts = shifted.shape[0], k
    cdef Py_ssize_t n_checks = needed_from.shape[0]
    cdef Py_ssize_t coefficients = rows.shape[0] - 2 * n_checks, count = thresholds.shape[0], size = points.size
    require(points.sobol.dimension == dimension + 2 * (shifts > 0) + (scales is not None) and dimension <= n)
    require(coefficients >= 3 and group > 0 and points.sobol.n_blocks % group == 0)
    require((weighting.shape[0], weighting.shape[1], mixture.shape[0], mixture.shape[1]) == (dimension, 2, 4, shifts))
    require((rows.shape[1], offsets.shape[0], terms.shape[0], terms.shape[1]) == (n, rows.shape[0], 3, n))
    for k in range(shifts):
        require(0 <= shifted[k] < n)
    cdef SharedJob job = SharedJob(
        &points.sobol, n, dimension, shifts, coefficients, n_checks, count, 0, group, NULL, NULL, checks_before,
        &loadings[0, 0], &weighting[0, 0], NULL, NULL, &rows[0, 0], &offsets[0], &terms[0, 0],
        &thresholds[0], NULL, NULL,
        lowest, highest, settled if quantity <= 1 and derivatives is None else NAN, start, rate, last_step, side,
        log_weight, unshifted, quantity, pointwise is not None,
        NULL, NULL, NULL, NULL, NULL,
    )
    cdef ControlJob controls
    if forms is not None:
        require((forms.shape[0], forms.shape[1]) == (n + 1, FORMS))
        require((basis.shape[0], basis.shape[1]) == (C_STATISTICS, 1 + C_STATISTICS))
        require((windows.shape[0], windows.shape[1]) == (C_WINDOWS, 4))
        controls = ControlJob(&forms[0, 0], &basis[0, 0], &windows[0, 0])
        job.controls = &controls
    if derivatives is not None:
        require((derivatives.job.n_terms, *derivatives.sums.shape[:2]) == (n, size // C_LANES // group, count))
        require(quantity == 0 and scales is None)
        derivatives.job.start, derivatives.job.side, job.derivatives = start, side, &derivatives.job
    if shifts:
        job.mixture, job.shifted = &mixture[0, 0], &shifted[0]
    if n_checks:
        job.needed_from = &needed_from[0]
    if scales is not None:
        require(scales.shape[0] > 0 and scales.shape[1] == 2 and not shifts and quantity <= 1)
        job.n_scales, job.scales = scales.shape[0], &scales[0, 0]
    if pointwise is not None:
        require((pointwise.shape[0], pointwise.shape[1], pointwise.shape[2]) == (count, 2, size))
        job.pointwise = &pointwise[0, 0, 0]
    result = (
        np.empty((size // C_LANES // group, shared_width(&job)), np.float32),
        np.empty((size, n + 2), np.float32),
        np.empty(size, np.uint8),
    )
    cdef float[:, ::1] sums = result[0], kept = result[1]
    cdef unsigned char[::1] deferred = result[2]
    cdef float[::1] scratch = np.empty(shared_scratch(&job), np.float32)
    job.scratch, job.sums, job.kept, job.deferred = &scratch[0], &sums[0, 0], &kept[0, 0], &deferred[0]
    with nogil:
        run_shared_lines(&job)
    return result
