# The characteristic function of a sum on a tree, and the integrals that invert it.

cdef extern from "tree.h" nogil:
    enum:
        C_FREQUENCIES "FREQUENCIES"
        WEIGHTED

    ctypedef struct Node:
        pass

    ctypedef struct Term:
        pass

    ctypedef struct TreeJob:
        Py_ssize_t n_nodes
        const Py_ssize_t *parent
        const Py_ssize_t *first_term
        const Node *nodes
        const Term *terms
        const double *omega
        int mode
        double *result
        double *log_scale
        int *failed

    void run_tree_messages(const TreeJob *job)


cdef extern from "tree_pairs.h" nogil:
    ctypedef struct PairsJob:
        TreeJob tree
        const Py_ssize_t *index
        const double *factor
        Py_ssize_t n_rules, n_checks
        const double *rules
        double *sums
        double *checks
        double tolerance

    void run_tree_pairs(const PairsJob *job)


cdef extern from "walk.h" nogil:
    ctypedef struct WalkJob:
        Py_ssize_t n_terms, size, pad, n_factors
        const Py_ssize_t *first
        const double *steps
        const double *factors
        double *scratch
        double *message

    void run_walk_messages(const WalkJob *job)


cdef extern from "fourier.h" nogil:
    enum:
        C_FILON_TERMS "FILON_TERMS"

    void filon_moments(const double *panels, Py_ssize_t count, double x, double *moments)


cdef extern from "Python.h":
    void raise_if_interrupted "PyErr_CheckSignals"() except *


FILON_TERMS = C_FILON_TERMS


cdef TreeJob tree_job(
    const Py_ssize_t[::1] parent, const Py_ssize_t[::1] first_term, const double[:, ::1] nodes,
    const double[:, ::1] terms, const double[::1] omega, int mode, int *failed,
) except *:
    """It points into the arrays, which the caller must hold."""
    cdef Py_ssize_t count = parent.shape[0]
    require(0 < count == nodes.shape[0] == first_term.shape[0] - 1 and first_term[count] == terms.shape[0])
    require(nodes.shape[1] * sizeof(double) == sizeof(Node) and terms.shape[1] * sizeof(double) == sizeof(Term))
    require(omega.shape[0] == C_FREQUENCIES)
    require_forest(parent)
    return TreeJob(
        count, &parent[0], &first_term[0], <const Node *>&nodes[0, 0], <const Term *>&terms[0, 0], &omega[0],
        mode, NULL, NULL, failed,
    )


cdef int raise_if_failed(int failed) except -1:
    raise_if_interrupted()
    if failed:
        raise MemoryError
    return 0


def tree_messages(parent, first_term, nodes, terms, omega, int mode):
    cdef int failed = 0
    cdef double log_scale = 0
    cdef TreeJob job = tree_job(parent, first_term, nodes, terms, omega, mode, &failed)
    result = np.empty((1 + 3 * len(terms) * (mode == WEIGHTED), 2, C_FREQUENCIES))
    cdef double[:, :, ::1] rows = result
    job.result, job.log_scale = &rows[0, 0, 0], &log_scale
    with nogil:
        run_tree_messages(&job)
    raise_if_failed(failed)
    return result[:, 0] + 1j * result[:, 1], log_scale


def tree_pairs(
    parent, first_term, nodes, terms, omega, const Py_ssize_t[::1] index, const double[::1] factor,
    const double[:, ::1] rules, double[:, :, ::1] sums, double tolerance,
):
    cdef int failed = 0
    cdef Py_ssize_t n = len(terms), n_checks = rules.shape[0] - sums.shape[0]
    require(n == index.shape[0] == factor.shape[0] == sums.shape[1] == sums.shape[2])
    require(rules.shape[1] == C_LANES and n_checks > 0 and 0 <= np.min(index) <= np.max(index) < n)
    result = np.zeros(n_checks)
    cdef double[::1] checks = result
    cdef PairsJob job = PairsJob(
        tree_job(parent, first_term, nodes, terms, omega, WEIGHTED, &failed), &index[0], &factor[0], sums.shape[0],
        n_checks, &rules[0, 0], &sums[0, 0, 0], &checks[0], tolerance,
    )
    with nogil:
        run_tree_pairs(&job)
    raise_if_failed(failed)
    return result


def walk_messages(
    const Py_ssize_t[::1] first, const double[:, ::1] steps, const double[:, ::1] factors, Py_ssize_t size,
):
    cdef Py_ssize_t pad = int(np.max(steps[:, 2]))
    require(first.shape[0] == steps.shape[0] and steps.shape[1] == 3 and factors.shape[0] == 2)
    require(size % C_LANES == 0 and 0 <= np.min(first) <= np.max(first) <= factors.shape[1] - size)
    result = np.zeros((2, size))
    cdef double[:, ::1] message = result
    cdef double[::1] scratch = np.empty(size + 4 * pad + 1)
    cdef WalkJob job = WalkJob(
        first.shape[0], size, pad, factors.shape[1], &first[0], &steps[0, 0], &factors[0, 0], &scratch[0],
        &message[0, 0],
    )
    with nogil:
        run_walk_messages(&job)
    return result


def fourier_moments(const double[:, ::1] panels, const double[::1] x):
    cdef Py_ssize_t k
    require(panels.shape[1] == 3)
    result = np.zeros((x.shape[0], panels.shape[0], 2 * C_FILON_TERMS))
    cdef double[:, :, ::1] moments = result
    with nogil:
        for k in range(x.shape[0]):
            filon_moments(&panels[0, 0], panels.shape[0], x[k], &moments[k, 0, 0])
    return result.view(complex)
