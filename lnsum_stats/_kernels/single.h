/* Single-precision counterparts of elementary.h and affine.h. A vector holds twice as many of them, and their rounding
 * is far below the noise of sampling. */
#pragma once
#include "affine.h"

#define SINGLE_MILLS_TERMS 11
static float single_mills_series[SINGLE_MILLS_TERMS];

INLINE float single_larger(float a, float b) { return a > b ? a : b; }
INLINE float single_smaller(float a, float b) { return a < b ? a : b; }
INLINE float single_clip(float x, float lo, float hi) { return single_smaller(single_larger(x, lo), hi); }

/* Exponentials are held within exp(+-this), so that products stay clear of overflow and of slow subnormals. It is set on
 * import: a constant would be folded into branches, which can keep a loop from being vectorised. */
static double exp_range;

/* exp(x), for x within that range. */
INLINE float single_bare_exp(float x)
{
    const float rounder = 12582912.0f;  /* 1.5 * 2^23 */
    float power = x * 1.44269504f, rounded = power + rounder;
    float r = power - (rounded - rounder), p = (float)rough_exp_series[ROUGH_EXP_TERMS - 1];
    uint32_t bits, exponent;
    UNROLL for (int j = ROUGH_EXP_TERMS - 2; j >= 0; j--) p = p * r + (float)rough_exp_series[j];
    memcpy(&bits, &p, 4);
    memcpy(&exponent, &rounded, 4);
    bits += exponent << 23;
    memcpy(&p, &bits, 4);
    return p;
}

INLINE float in_exp_range(float x) { return single_clip(x, (float)-exp_range, (float)exp_range); }
INLINE float single_exp(float x) { return single_bare_exp(in_exp_range(x)); }

/* P(Z > x) / phi(x) for x >= 0. */
INLINE float single_mills(float x)
{
    float inverse = 1 / (x + (float)MILLS_PIVOT), t = (x - (float)MILLS_PIVOT) * inverse;
    float p = single_mills_series[SINGLE_MILLS_TERMS - 1];
    UNROLL for (int j = SINGLE_MILLS_TERMS - 2; j >= 0; j--) p = p * t + single_mills_series[j];
    return p * inverse;
}

/* The same for either sign. */
INLINE float signed_mills(float x)
{
    float ratio = single_mills(fabsf(x));
    return x > 0 ? ratio : single_exp(0.5f * x * x + (float)LOG_SQRT_2PI) - ratio;
}

INLINE float *singles_on_cache_line(float *values) { return values + (-(uintptr_t)values & 63) / sizeof(float); }

/* A running sum, kept as so many parts that it stays in vectors. */
#define PARTS (LANES / 4)
typedef float Partial[PARTS];

INLINE void add_lanes(const float *restrict x, float *restrict sum)
{
    NO_UNROLL for (int l = 0; l < PARTS; l++) sum[l] += (x[l] + x[l + PARTS]) + (x[l + 2 * PARTS] + x[l + 3 * PARTS]);
}

/* Leaves the sum at 0. */
INLINE float take_total(float *restrict sum)
{
    float part[4];
    for (int l = 0; l < 4; l++) part[l] = (sum[l] + sum[l + 4]) + (sum[l + 8] + sum[l + 12]);
    memset(sum, 0, sizeof(Partial));
    return (part[0] + part[2]) + (part[1] + part[3]);
}

INLINE float single_lane_sum(const float *restrict x)
{
    Partial sum = {0};
    add_lanes(x, sum);
    return take_total(sum);
}

DEFINE_MAP_IN_TILES(single_map_in_tiles, float)

/* matrix . point, for the first `lanes` points of a block. */
INLINE void single_product(const float *matrix, ptrdiff_t rows, ptrdiff_t columns, int lanes,
                           const float *restrict points, float *restrict out)
{
    single_map_in_tiles(MOST_TILE_ROWS, NULL, matrix, rows, columns, lanes, points, out);
}
