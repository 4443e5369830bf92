/* Normal points from an Owen-scrambled Sobol sequence or a shifted lattice sequence, in antithetic pairs. */
#pragma once
#include "dispatch.h"

#define SOBOL_BITS 32
/* A normal x maps to a combination of 1, x, r - KNEE and x (1 - KNEE / r), r = hypot(x, KNEE):
 * a centre, a scale, a skew, and a further slope in both tails. */
#define MAP_KNEE 2.5
#define PAIRS (LANES / 2)
#define PAIR_BITS 5
/* Axes that share one logarithm: few enough that the product of their slopes stays in range. */
#define AXES_PER_LOG 32
#define AXES_PER_GROUP (ROUGH_BATCH / PAIRS)

typedef struct {
    ptrdiff_t dimension, n_replicates, first_block, n_blocks;  /* blocks per replicate */
    const uint32_t *directions;   /* (dimension, SOBOL_BITS), each with its bits reversed */
    const uint32_t *first_pairs;  /* (dimension, PAIRS): the first points, in the same form */
    const uint32_t *keys;         /* (n_replicates, dimension, 2) */
    const double *maps;           /* (dimension, 4): each axis's coefficients of the basis above */
    int roughly;                  /* whether the normals may have single precision */
    int is_lattice;               /* if so, the keys are a shift and a generator, and the directions are not used */
} Sobol;

typedef struct {
    const Sobol *sobol;
    double *points;      /* (dimension, n_replicates * n_blocks * LANES) */
    double *log_weight;  /* standard normal density over the points' own */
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

/* Normals for half a block of each axis in a group, with hypot(normal, KNEE) and its inverse if the maps need them. */
typedef struct { double x[ROUGH_BATCH], radius[ROUGH_BATCH], inverse[ROUGH_BATCH]; } Normals;

/* Read as signed, the digits are the tail probability, with the side as sign. */
INLINE void to_normals(const int32_t *restrict digits, int count, int is_bent, Normals *restrict normals)
{
    for (int l = 0; l < count; l++) {
        double p = (digits[l] + 0.5) * 0x1p-32, z = probit_of_tail(fabs(p));
        normals->x[l] = p < 0 ? z : -z;
    }
    for (int l = 0; l < count * is_bent; l++) {
        normals->radius[l] = sqrt(normals->x[l] * normals->x[l] + MAP_KNEE * MAP_KNEE);
        normals->inverse[l] = 1 / normals->radius[l];
    }
}

INLINE void to_single_normals(const int32_t *restrict digits, int count, float *restrict z)
{
    for (int l = 0; l < count; l++) z[l] = fabsf((float)digits[l] + 0.5f) * 0x1p-32f;
    rough_probits_of_tails(count, z);
    for (int l = 0; l < count; l++) z[l] = digits[l] < 0 ? z[l] : -z[l];
}

INLINE void to_rough_normals(const int32_t *restrict digits, int count, int is_bent, Normals *restrict normals)
{
    float z[ROUGH_BATCH];
    to_single_normals(digits, count, z);
    for (int l = 0; l < count; l++) normals->x[l] = z[l];
    for (int l = 0; l < count * is_bent; l++) {
        float radius = sqrtf(z[l] * z[l] + (float)(MAP_KNEE * MAP_KNEE));
        normals->radius[l] = radius;
        normals->inverse[l] = 1 / radius;
    }
}

/* One axis of one block. `shrinkage` gathers the squares of the normals less those of the points,
 * and `stretch` the product of the maps' slopes. */
INLINE void map_axis(const Normals *restrict normals, ptrdiff_t first, const double *map, int is_bent,
                     double *restrict point, double *restrict shrinkage, double *restrict stretch)
{
    double centre = map[0], scale = map[1], skew = map[2], tails = map[3];
    for (int l = 0; l < PAIRS; l++) {
        double x = normals->x[first + l], even = centre, odd = x * scale, slope = scale, tilt = 0;
        if (is_bent) {
            double near = MAP_KNEE * normals->inverse[first + l];
            even += skew * (normals->radius[first + l] - MAP_KNEE);
            odd = x * (scale + tails - tails * near);
            slope = scale + tails - tails * near * near * near;
            tilt = skew * x * normals->inverse[first + l];
        }
        double plus = even + odd, minus = even - odd;
        point[l] = plus;
        point[l + PAIRS] = minus;
        shrinkage[l] += x * x - plus * plus;
        shrinkage[l + PAIRS] += x * x - minus * minus;
        stretch[l] *= slope + tilt;
        stretch[l + PAIRS] *= slope - tilt;
    }
}

/* Whether the two points of a pair are mirror images in one centre. */
INLINE int is_mirrored(const Sobol *sobol)
{
    for (ptrdiff_t j = 0; j < sobol->dimension; j++)
        if (sobol->maps[4 * j + 2] != 0) return 0;
    return 1;
}

/* Point k is its radical inverse times the generator, so the first 2^m points are a lattice for every m. */
INLINE void lattice_digits(const uint32_t *restrict keys, uint32_t block, int size, int32_t *restrict digits)
{
    uint32_t inverse[PAIRS];
    for (int l = 0; l < PAIRS; l++) inverse[l] = reverse_bits(block * PAIRS + l);
    for (ptrdiff_t j = 0; j < size; j++)
        for (int l = 0; l < PAIRS; l++) digits[j * PAIRS + l] = (int32_t)(inverse[l] * keys[2 * j + 1] + keys[2 * j]);
}

/* PAIRS values for each of `size` axes from `group` on. Blocks count on from one replicate into the next. */
INLINE void sobol_digits(const Sobol *sobol, ptrdiff_t block, ptrdiff_t group, int size, int32_t *restrict digits)
{
    ptrdiff_t replicate = block / sobol->n_blocks;
    if (sobol->is_lattice) {
        lattice_digits(sobol->keys + 2 * (replicate * sobol->dimension + group),
                       (uint32_t)(sobol->first_block + block % sobol->n_blocks), size, digits);
        return;
    }
    int bits[SOBOL_BITS], n_bits = 0, bit = PAIR_BITS;
    for (ptrdiff_t index = sobol->first_block + block % sobol->n_blocks; index; index >>= 1, bit++) {
        bits[n_bits] = bit;
        n_bits += index & 1;
    }
    for (ptrdiff_t j = 0; j < size; j++) {
        const uint32_t *key = sobol->keys + 2 * (replicate * sobol->dimension + group + j);
        const uint32_t *restrict low = sobol->first_pairs + (group + j) * PAIRS;
        uint32_t high = 0, shift = key[0], multiplier = key[1];
        for (int b = 0; b < n_bits; b++) high ^= sobol->directions[(group + j) * SOBOL_BITS + bits[b]];
        for (int l = 0; l < PAIRS; l++) digits[j * PAIRS + l] = (int32_t)scramble(low[l] ^ high, shift, multiplier);
    }
    for (int l = 0; l < size * PAIRS; l++) digits[l] = (int32_t)reverse_bits((uint32_t)digits[l]);
}

INLINE int group_size(const Sobol *sobol, ptrdiff_t group)
{
    return sobol->dimension - group < AXES_PER_GROUP ? (int)(sobol->dimension - group) : AXES_PER_GROUP;
}

/* The rows of `points` are `stride` apart. */
INLINE void sobol_block(const Sobol *sobol, ptrdiff_t block, double *points, ptrdiff_t stride,
                        double *restrict log_weight)
{
    double shrinkage[LANES], stretch[LANES];
    EACH(l) log_weight[l] = 0;
    for (ptrdiff_t group = 0; group < sobol->dimension; group += AXES_PER_GROUP) {
        int size = group_size(sobol, group);
        const double *maps = sobol->maps + 4 * group;
        int32_t digits[ROUGH_BATCH];
        int is_bent = 0;
        Normals normals;
        for (int j = 0; j < size; j++) is_bent |= maps[4 * j + 2] != 0 || maps[4 * j + 3] != 0;
        sobol_digits(sobol, block, group, size, digits);
        if (sobol->roughly) to_rough_normals(digits, size * PAIRS, is_bent, &normals);
        else to_normals(digits, size * PAIRS, is_bent, &normals);
        if (group % AXES_PER_LOG == 0) EACH(l) { shrinkage[l] = 0; stretch[l] = 1; }
        for (int j = 0; j < size; j++) {
            double *point = points + (group + j) * stride;
            if (is_bent) map_axis(&normals, j * PAIRS, maps + 4 * j, 1, point, shrinkage, stretch);
            else map_axis(&normals, j * PAIRS, maps + 4 * j, 0, point, shrinkage, stretch);
        }
        if ((group + size) % AXES_PER_LOG == 0 || group + size == sobol->dimension)
            EACH(l) log_weight[l] += 0.5 * shrinkage[l] + quick_log(larger(stretch[l], 1e-300));
    }
}

INLINE void sobol_normals(const SobolJob *job)
{
    ptrdiff_t blocks = job->sobol->n_replicates * job->sobol->n_blocks;
    for (ptrdiff_t block = 0; block < blocks; block++)
        sobol_block(job->sobol, block, job->points + block * LANES, blocks * LANES, job->log_weight + block * LANES);
}

DISPATCH(sobol_normals, SobolJob)
