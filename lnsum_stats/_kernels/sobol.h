/* Normal points from an Owen-scrambled Sobol sequence, in antithetic pairs. */
#include "elementary.h"

#define SOBOL_BITS 32
/* A normal x maps to a combination of 1, x, r - KNEE and x (1 - KNEE / r), r = hypot(x, KNEE):
 * a centre, a scale, a skew, and a further slope in both tails. */
#define MAP_KNEE 2.5
#define PAIRS (LANES / 2)
#define PAIR_BITS 5
/* Axes that share one logarithm: few enough that the product of their slopes stays in range. */
#define AXES_PER_GROUP 8

typedef struct {
    ptrdiff_t dimension, n_replicates, first_block, n_blocks;  /* blocks per replicate */
    const uint32_t *directions;   /* (dimension, SOBOL_BITS), each with its bits reversed */
    const uint32_t *keys;         /* (n_replicates, dimension, 2) */
    const double *maps;           /* (dimension, 4): each axis's coefficients of the basis below */
    double *points;               /* (dimension, n_replicates * n_blocks * LANES) */
    double *log_weight;           /* standard normal density over the points' own */
} SobolJob;

INLINE uint32_t reverse_bits(uint32_t x)
{
    x = ((x >> 1) & 0x55555555u) | ((x & 0x55555555u) << 1);
    x = ((x >> 2) & 0x33333333u) | ((x & 0x33333333u) << 2);
    x = ((x >> 4) & 0x0f0f0f0fu) | ((x & 0x0f0f0f0fu) << 4);
    x = ((x >> 8) & 0x00ff00ffu) | ((x & 0x00ff00ffu) << 8);
    return (x >> 16) | (x << 16);
}

/* Carries move only upwards, so each bit is flipped by a hash of the bits below it. On reversed
 * digits that is a nested scramble (Laine and Karras 2011). The multipliers need only be even;
 * these are the fractional bits of the square roots of 2, 3 and 5. */
INLINE uint32_t scramble(uint32_t x, uint32_t shift, uint32_t multiplier)
{
    x ^= x * 0x6a09e666u;
    x += shift;
    x *= multiplier | 1u;
    x ^= x * 0xbb67ae84u;
    x += multiplier >> 7;
    x ^= x * 0x3c6ef372u;
    return x;
}

/* One axis of one block. `stretch` gathers the product of the maps' slopes. */
INLINE void map_axis(const int32_t *restrict digits, const double *map, double *restrict point,
                     double *restrict log_weight, double *restrict stretch)
{
    double centre = map[0], scale = map[1], skew = map[2], tails = map[3];
    double normal[PAIRS], radius[PAIRS], inverse[PAIRS];
    for (int l = 0; l < PAIRS; l++) {
        /* Read as signed, the digits are the tail probability, with the side as sign. */
        double p = (digits[l] + 0.5) * 0x1p-32, z = probit_of_tail(fabs(p));
        normal[l] = p < 0 ? z : -z;
        radius[l] = inverse[l] = 0;
    }
    if (skew != 0 || tails != 0)
        for (int l = 0; l < PAIRS; l++) {
            radius[l] = sqrt(normal[l] * normal[l] + MAP_KNEE * MAP_KNEE);
            inverse[l] = 1 / radius[l];
        }
    for (int l = 0; l < PAIRS; l++) {
        double x = normal[l], near = MAP_KNEE * inverse[l];
        double even = centre + skew * (radius[l] - MAP_KNEE), odd = x * (scale + tails * (1 - near));
        double slope = scale + tails * (1 - near * near * near), tilt = skew * x * inverse[l];
        double plus = even + odd, minus = even - odd;
        point[l] = plus;
        point[l + PAIRS] = minus;
        log_weight[l] += 0.5 * (x - plus) * (x + plus);
        log_weight[l + PAIRS] += 0.5 * (x - minus) * (x + minus);
        stretch[l] *= slope + tilt;
        stretch[l + PAIRS] *= slope - tilt;
    }
}

INLINE void sobol_normals(const SobolJob *job)
{
    ptrdiff_t n_points = job->n_replicates * job->n_blocks * LANES;
    for (ptrdiff_t p = 0; p < n_points; p++) job->log_weight[p] = 0;
    for (ptrdiff_t group = 0; group < job->dimension; group += AXES_PER_GROUP) {
        int size = job->dimension - group < AXES_PER_GROUP ? (int)(job->dimension - group) : AXES_PER_GROUP;
        const uint32_t *directions = job->directions + group * SOBOL_BITS;
        uint32_t low[AXES_PER_GROUP][PAIRS] = {{0}};
        for (int j = 0; j < size; j++)
            for (int bit = 0; bit < PAIR_BITS; bit++)
                for (int l = 0; l < 1 << bit; l++) low[j][(1 << bit) + l] = low[j][l] ^ directions[j * SOBOL_BITS + bit];
        for (ptrdiff_t block = 0; block < job->n_blocks; block++) {
            uint32_t high[AXES_PER_GROUP] = {0};
            int bit = PAIR_BITS;
            for (ptrdiff_t index = job->first_block + block; index; index >>= 1, bit++)
                for (int j = 0; j < size && index & 1; j++) high[j] ^= directions[j * SOBOL_BITS + bit];
            for (ptrdiff_t r = 0; r < job->n_replicates; r++) {
                ptrdiff_t first = (r * job->n_blocks + block) * LANES;
                double log_weight[LANES], stretch[LANES];
                int32_t digits[AXES_PER_GROUP][PAIRS];
                EACH(l) { log_weight[l] = 0; stretch[l] = 1; }
                for (int j = 0; j < size; j++) {
                    const uint32_t *key = job->keys + 2 * (r * job->dimension + group + j);
                    for (int l = 0; l < PAIRS; l++)
                        digits[j][l] = (int32_t)reverse_bits(scramble(low[j][l] ^ high[j], key[0], key[1]));
                }
                for (int j = 0; j < size; j++)
                    map_axis(digits[j], job->maps + 4 * (group + j), job->points + (group + j) * n_points + first,
                             log_weight, stretch);
                EACH(l) job->log_weight[first + l] += log_weight[l] + quick_log(larger(stretch[l], 1e-300));
            }
        }
    }
}
