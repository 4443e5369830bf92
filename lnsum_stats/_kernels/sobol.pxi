# Scrambled Sobol points, as normals.

cdef extern from "sobol.h" nogil:
    enum:
        C_SOBOL_BITS "SOBOL_BITS"
        PAIRS
        PAIR_BITS
    const double C_MAP_KNEE "MAP_KNEE"

    ctypedef struct Sobol:
        Py_ssize_t dimension, n_replicates, first_block, n_blocks
        const uint32_t *directions
        const uint32_t *first_pairs
        const uint32_t *keys
        const double *maps
        int roughly, is_lattice

    ctypedef struct SobolJob:
        const Sobol *sobol
        double *points
        double *log_weight

    void run_sobol_normals(const SobolJob *job)


SOBOL_BITS = C_SOBOL_BITS
MAP_KNEE = C_MAP_KNEE


cdef class SobolPoints:
    """Points that `line_integrals` makes as it goes, so that they never leave the cache."""

    cdef Sobol sobol
    cdef object arrays  # those that `sobol` points into
    cdef readonly Py_ssize_t size

    def __cinit__(
        self, const uint32_t[:, ::1] directions, const uint32_t[:, :, ::1] keys, const double[:, ::1] maps,
        Py_ssize_t first_block, Py_ssize_t n_blocks, bint roughly, bint is_lattice=False,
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
            &maps[0, 0], roughly, is_lattice,
        )

    def as_arrays(self):
        result = np.empty((self.sobol.dimension, self.size)), np.empty(self.size)
        cdef double[:, ::1] points = result[0]
        cdef double[::1] log_weight = result[1]
        cdef SobolJob job = SobolJob(&self.sobol, &points[0, 0], &log_weight[0])
        with nogil:
            run_sobol_normals(&job)
        return result
