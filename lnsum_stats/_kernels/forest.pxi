# Sweeps over a forest whose parents come before their children. Node j is rho[j] times its parent, plus noise of
# variance[j]. A root has the parent -1.

cimport cython
from libc.math cimport fabs


cdef int require_forest(const Py_ssize_t[::1] parent) except -1:
    cdef Py_ssize_t j
    for j in range(parent.shape[0]):
        require(-1 <= parent[j] < j)
    return 0


@cython.boundscheck(False)
def sweep_tree(const Py_ssize_t[::1] parent, const double[::1] rho, double[:, ::1] values, bint upwards):
    """Add rho times each row to its parent's, from the leaves up; or rho times the parent's to each row, downwards."""
    cdef Py_ssize_t count = parent.shape[0], step, j, k
    cdef double *source
    cdef double *target
    require(count == rho.shape[0] == values.shape[0])
    require_forest(parent)
    with nogil:
        for step in range(count):
            j = count - 1 - step if upwards else step
            if parent[j] >= 0:
                source, target = &values[j if upwards else parent[j], 0], &values[parent[j] if upwards else j, 0]
                for k in range(values.shape[1]):
                    target[k] += rho[j] * source[k]


def spread_maxima(const Py_ssize_t[::1] parent, const double[::1] rho, double[::1] values):
    """Raise each value to the largest of all, each times its correlation with that node."""
    cdef Py_ssize_t j
    with nogil:
        for j in range(parent.shape[0] - 1, -1, -1):
            if parent[j] >= 0:
                values[parent[j]] = max(values[parent[j]], rho[j] * values[j])
        for j in range(parent.shape[0]):
            if parent[j] >= 0:
                values[j] = max(values[j], rho[j] * values[parent[j]])


@cython.cdivision(True)
def condition_tree(const Py_ssize_t[::1] parent, const double[::1] rho, const double[::1] variance, double[::1] values):
    """From the precision with which each node is observed to its variance given them all, by Kalman's smoother."""
    cdef Py_ssize_t j
    cdef double gain
    with nogil:
        for j in range(parent.shape[0] - 1, -1, -1):
            if parent[j] >= 0:
                values[parent[j]] += rho[j] ** 2 * values[j] / (1 + variance[j] * values[j])
        for j in range(parent.shape[0]):
            gain = 1 / (1 + variance[j] * values[j])
            values[j] = gain * variance[j] + ((gain * rho[j]) ** 2 * values[parent[j]] if parent[j] >= 0 else 0)


@cython.boundscheck(False)
@cython.cdivision(True)
def nearest_terms(const double[:, ::1] corr, Py_ssize_t first, double slack):
    """Prim's order of the terms. For each: its nearest earlier one, and the earlier one on the way to which it branches
    off furthest from that, even if every entry is off by `slack`; and the regression of its row on the nearest's.
    """
    cdef Py_ssize_t n = corr.shape[0], k, m, t, p, q, following = first
    cdef double least, bound, cross, square
    require(n == corr.shape[1] and 0 <= first < n)
    result = np.zeros(n, np.intp), np.full(n, -1, np.intp), np.full(n, -1, np.intp), np.zeros(n)
    cdef Py_ssize_t[::1] order = result[0], nearest = result[1], witness = result[2]
    cdef double[::1] slope = result[3], closeness = np.full(n, slack)
    cdef unsigned char[::1] done = np.zeros(n, np.uint8)
    with nogil:
        for k in range(n):
            order[k] = t = following
            done[t], p, least, cross, square = 1, nearest[t], 1, 0, 0
            for m in range(k if p >= 0 else 0):
                q = order[m]
                cross += corr[t, q] * corr[p, q]
                square += corr[p, q] ** 2
                bound = (fabs(corr[t, p]) + slack) * (fabs(corr[p, q]) + slack)
                if fabs(corr[p, q]) > slack and bound < least * (fabs(corr[t, q]) - slack):
                    least, witness[t] = bound / (fabs(corr[t, q]) - slack), q
            slope[t] = cross / square if p >= 0 else 0
            for q in range(n):
                if not done[q]:
                    if fabs(corr[t, q]) > closeness[q]:
                        closeness[q], nearest[q] = fabs(corr[t, q]), t
                    if done[following] or closeness[q] > closeness[following]:
                        following = q
    return result


cdef extern from "tree_moments.h" nogil:
    ctypedef struct MomentsJob:
        Py_ssize_t n_nodes, order, degree
        const Py_ssize_t *parent
        const Py_ssize_t *first_term
        const double *rho
        const double *variance
        const double *mean
        const double *scale
        const double *heat
        double unit
        double *result
        int *failed

    void run_tree_moments(const MomentsJob *job)


def tree_moments(
    const Py_ssize_t[::1] parent, const double[::1] rho, const double[::1] variance, const Py_ssize_t[::1] first_term,
    const double[::1] mean, const double[::1] scale, const double[:, ::1] heat, double unit, Py_ssize_t order,
):
    cdef Py_ssize_t count = parent.shape[0]
    cdef int failed = 0
    require(count == rho.shape[0] == variance.shape[0] == first_term.shape[0] - 1 and heat.shape[0] == heat.shape[1])
    require(first_term[count] == mean.shape[0] == scale.shape[0])
    require_forest(parent)
    result = np.zeros(order + 1)
    cdef double[::1] moments = result
    cdef MomentsJob job = MomentsJob(
        count, order, heat.shape[0], &parent[0], &first_term[0], &rho[0], &variance[0], &mean[0], &scale[0],
        &heat[0, 0], unit, &moments[0], &failed,
    )
    with nogil:
        run_tree_moments(&job)
    if failed:
        raise MemoryError
    return result
