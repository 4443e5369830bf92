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


def tree_messages(
    const Py_ssize_t[::1] parent, const Py_ssize_t[::1] first_term, const double[:, ::1] nodes,
    const double[:, ::1] terms, const double[::1] omega, int mode,
):
    cdef Py_ssize_t count = parent.shape[0]
    cdef int failed = 0
    cdef double log_scale = 0
    require(0 < count == nodes.shape[0] == first_term.shape[0] - 1 and first_term[count] == terms.shape[0])
    require(nodes.shape[1] * sizeof(double) == sizeof(Node) and terms.shape[1] * sizeof(double) == sizeof(Term))
    require(omega.shape[0] == C_FREQUENCIES)
    require_forest(parent)
    result = np.empty((1 + 2 * terms.shape[0] * (mode == WEIGHTED), 2, C_FREQUENCIES))
    cdef double[:, :, ::1] rows = result
    cdef TreeJob job = TreeJob(
        count, &parent[0], &first_term[0], <const Node *>&nodes[0, 0], <const Term *>&terms[0, 0], &omega[0],
        mode, &rows[0, 0, 0], &log_scale, &failed,
    )
    with nogil:
        run_tree_messages(&job)
    raise_if_interrupted()
    if failed:
        raise MemoryError
    return result[:, 0] + 1j * result[:, 1], log_scale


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
