/* base + matrix . point, for the first `lanes` points of a block. Done here and not in BLAS, so that
 * the block stays in cache, and so that neither bits nor speed depend on BLAS's own threads. */
#include "elementary.h"

#define TILE_ROWS 4
#define TILE_LANES 16

INLINE void affine_map(const double *base, const double *matrix, ptrdiff_t rows, ptrdiff_t columns,
                       int lanes, const double *restrict points, double *restrict out)
{
    for (ptrdiff_t i = 0; i < rows; i += TILE_ROWS) {
        ptrdiff_t row[TILE_ROWS];  /* the last tile repeats the last row */
        UNROLL for (int r = 0; r < TILE_ROWS; r++) row[r] = i + r < rows ? i + r : rows - 1;
        for (int first = 0; first < lanes; first += TILE_LANES) {
            double sum[TILE_ROWS][TILE_LANES];
            UNROLL for (int r = 0; r < TILE_ROWS; r++)
                for (int l = 0; l < TILE_LANES; l++) sum[r][l] = base[row[r]];
            for (ptrdiff_t j = 0; j < columns; j++) {
                const double *restrict point = points + j * LANES + first;
                for (int l = 0; l < TILE_LANES; l++)
                    UNROLL for (int r = 0; r < TILE_ROWS; r++) sum[r][l] += matrix[row[r] * columns + j] * point[l];
            }
            UNROLL for (int r = 0; r < TILE_ROWS; r++)
                for (int l = 0; l < TILE_LANES; l++) out[row[r] * LANES + first + l] = sum[r][l];
        }
    }
}
