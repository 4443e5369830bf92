/* Normal points from an Owen-scrambled Sobol sequence, in antithetic pairs. */
#include "elementary.h"

#define SOBOL_BITS 32
/* A normal x maps to a combination of 1, x, r - KNEE and x (1 - KNEE / r), r = hypot(x, KNEE):
 * a centre, a scale, a skew, and a further slope in both tails. */
#define MAP_KNEE 2.5
#define PAIRS (LANES / 2)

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

INLINE void sobol_normals(const SobolJob *job)
{
    ptrdiff_t n_points = job->n_replicates * job->n_blocks * LANES;
    for (ptrdiff_t p = 0; p < n_points; p++) job->log_weight[p] = 0;
    for (ptrdiff_t j = 0; j < job->dimension; j++) {
        const uint32_t *direction = job->directions + j * SOBOL_BITS;
        const double *map = job->maps + 4 * j;
        double centre = map[0], scale = map[1], skew = map[2], tails = map[3], log_scale = log(scale);
        uint32_t low[PAIRS] = {0};
        int low_bits = 0;
        for (int size = 1; size < PAIRS; size *= 2, low_bits++)
            for (int l = 0; l < size; l++) low[size + l] = low[l] ^ direction[low_bits];
        for (ptrdiff_t block = 0; block < job->n_blocks; block++) {
            uint32_t high = 0;
            int bit = low_bits;
            for (ptrdiff_t index = job->first_block + block; index; index >>= 1, bit++)
                high ^= index & 1 ? direction[bit] : 0;
            for (ptrdiff_t r = 0; r < job->n_replicates; r++) {
                const uint32_t *key = job->keys + 2 * (r * job->dimension + j);
                ptrdiff_t first = (r * job->n_blocks + block) * LANES;
                double *restrict point = job->points + j * n_points + first;
                double *restrict log_weight = job->log_weight + first, normal[LANES];
                int32_t digits[PAIRS];
                for (int l = 0; l < PAIRS; l++)
                    digits[l] = (int32_t)reverse_bits(scramble(low[l] ^ high, key[0], key[1]));
                for (int l = 0; l < PAIRS; l++) {
                    /* Read as signed, the digits are the tail probability, with the side as sign. */
                    double p = (digits[l] + 0.5) * 0x1p-32, z = probit_of_tail(fabs(p));
                    normal[l] = p < 0 ? z : -z;
                    normal[l + PAIRS] = -normal[l];
                }
                if (skew == 0 && tails == 0) {
                    EACH(l) {
                        point[l] = centre + scale * normal[l];
                        log_weight[l] += 0.5 * (normal[l] - point[l]) * (normal[l] + point[l]) + log_scale;
                    }
                    continue;
                }
                double radius[LANES], inverse[LANES];
                for (int l = 0; l < PAIRS; l++) {
                    radius[l] = radius[l + PAIRS] = sqrt(normal[l] * normal[l] + MAP_KNEE * MAP_KNEE);
                    inverse[l] = inverse[l + PAIRS] = 1 / radius[l];
                }
                EACH(l) {
                    double x = normal[l], near = MAP_KNEE * inverse[l];
                    double slope = scale + skew * x * inverse[l] + tails * (1 - near * near * near);
                    point[l] = centre + scale * x + skew * (radius[l] - MAP_KNEE) + tails * x * (1 - near);
                    log_weight[l] += 0.5 * (x - point[l]) * (x + point[l]) + quick_log(slope);
                }
            }
        }
    }
}
