# Values and roots of a cached curve.

cdef extern from "curve.h" nogil:
    enum:
        C_CURVE_TERMS "CURVE_TERMS"

    ctypedef struct CurveJob:
        double origin, orientation, knee, centre, width
        Py_ssize_t n_panels
        const double *edges
        const double *probits
        const double *panels
        int kind
        Py_ssize_t count
        const double *x
        double *result
        unsigned char *visited

    void run_evaluate_curve(const CurveJob *job)


CURVE_TERMS = C_CURVE_TERMS


def evaluate_curve(
    double origin, double orientation, double knee, const double[::1] edges, const double[::1] probits,
    const double[:, ::1] panels, int kind, const double[::1] x, double[::1] result, unsigned char[::1] visited,
    double centre=0, double width=0,
):
    require(edges.shape[0] == probits.shape[0] == panels.shape[0] == visited.shape[0])
    require(panels.shape[1] == C_CURVE_TERMS + 2 and x.shape[0] == result.shape[0])
    if x.shape[0] == 0:
        return
    cdef CurveJob job = CurveJob(
        origin, orientation, knee, centre, width, edges.shape[0], &edges[0], &probits[0], &panels[0, 0], kind,
        x.shape[0], &x[0], &result[0], &visited[0],
    )
    with nogil:
        run_evaluate_curve(&job)
