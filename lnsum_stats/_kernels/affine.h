/* base + matrix . point, for the first `lanes` points of a block. Done here and not in BLAS, so that
 * the block stays in cache, and so that neither bits nor speed depend on BLAS's own threads. */
#pragma once
#include "elementary.h"

#define MOST_TILE_ROWS 4
#define TILE_LANES 16
#define CACHED_COLUMNS 256

/* For either precision. A null `base` stands for zeros. */
#define DEFINE_MAP_IN_TILES(name, real)                                                                               \
INLINE void name(int tile_rows, const real *base, const real *matrix, ptrdiff_t rows, ptrdiff_t columns, int lanes,   \
                 const real *restrict points, real *restrict out)                                                     \
{                                                                                                                     \
    for (ptrdiff_t i = 0; i < rows; i += tile_rows) {                                                                 \
        ptrdiff_t row[MOST_TILE_ROWS];  /* the last tile repeats the last row */                                      \
        UNROLL for (int r = 0; r < tile_rows; r++) row[r] = i + r < rows ? i + r : rows - 1;                          \
        for (int first = 0; first < lanes; first += TILE_LANES) {                                                     \
            real sum[MOST_TILE_ROWS][TILE_LANES];                                                                     \
            UNROLL for (int r = 0; r < tile_rows; r++) {                                                              \
                real start = base ? base[row[r]] : 0;                                                                 \
                for (int l = 0; l < TILE_LANES; l++) sum[r][l] = start;                                               \
            }                                                                                                         \
            for (ptrdiff_t j = 0; j < columns; j++) {                                                                 \
                const real *restrict point = points + j * LANES + first;                                              \
                for (int l = 0; l < TILE_LANES; l++)                                                                  \
                    UNROLL for (int r = 0; r < tile_rows; r++) sum[r][l] += matrix[row[r] * columns + j] * point[l];  \
            }                                                                                                         \
            UNROLL for (int r = 0; r < tile_rows; r++)                                                                \
                for (int l = 0; l < TILE_LANES; l++) out[row[r] * LANES + first + l] = sum[r][l];                     \
        }                                                                                                             \
    }                                                                                                                 \
}
DEFINE_MAP_IN_TILES(map_in_tiles, double)

/* A tile of eight vectors keeps the multipliers busy, and fits the registers. Once the points outgrow the cache,
 * fewer passes over them matter more. The shape changes no bits. */
INLINE void affine_map(const double *base, const double *matrix, ptrdiff_t rows, ptrdiff_t columns,
                       int lanes, const double *restrict points, double *restrict out)
{
    if (active_path == PATH_AVX512 || columns > CACHED_COLUMNS)
        map_in_tiles(MOST_TILE_ROWS, base, matrix, rows, columns, lanes, points, out);
    else
        map_in_tiles(2, base, matrix, rows, columns, lanes, points, out);
}
