/* Lists of functions on one node's grid: the means of the terms below it, given the node.
 *
 * Each step up the tree smooths them, so many are soon combinations of a few. Only those few need be carried on. */
#pragma once
#include "tree.h"

/* Without a `basis` it has `rows` on the grid. With one it is a combination of `rank` functions that stand together
 * earlier in its list, by the rows of `mix`. Those have the `term` -1. */
typedef struct Mean {
    struct Mean *next, *basis;
    ptrdiff_t term, rank;
    double *rows, *mix, value[LANES];
} Mean;

/* Those with rows come first. `rank` is that of the last basis. */
typedef struct { Mean *first; ptrdiff_t terms, rank; } Means;

#define EACH_HELD(mean, from) for (Mean *mean = (from); mean && !mean->basis; mean = mean->next)

/* Inserts a function, for `count` rows. NULL if memory ran out. */
INLINE Mean *new_mean(Mean **place, ptrdiff_t term, ptrdiff_t count)
{
    Mean *mean = calloc(1, sizeof(Mean));
    if (!mean) return NULL;
    mean->next = *place;
    mean->term = term;
    *place = mean;
    return (mean->rows = new_rows(count)) ? mean : NULL;
}

INLINE void remove_mean(Mean **place)
{
    Mean *mean = *place;
    *place = mean->next;
    free(mean->rows);
    free(mean->mix);
    free(mean);
}

/* Of a times b over the rows. */
INLINE void sum_products(ptrdiff_t count, const double *restrict a, const double *restrict b, double *restrict out)
{
    enum { PART = FREQUENCIES / 2 };  /* so that the sums fit the registers */
    for (int part = 0; part < FREQUENCIES; part += PART) {
        double re[PART] = {0}, im[PART] = {0};
        for (ptrdiff_t l = part; l < count * LANES; l += LANES)
            for (int f = 0; f < PART; f++) {
                re[f] = (re[f] + a[l + f] * b[l + f]) - a[l + f + FREQUENCIES] * b[l + f + FREQUENCIES];
                im[f] = (im[f] + a[l + f] * b[l + f + FREQUENCIES]) + a[l + f + FREQUENCIES] * b[l + f];
            }
        for (int f = 0; f < PART; f++) { out[part + f] = re[f]; out[part + f + FREQUENCIES] = im[f]; }
    }
}

/* Adds `sign` times one row of factors times each row of `in`. */
INLINE void add_multiple(ptrdiff_t count, double sign, const double *restrict factor, const double *restrict in,
                         double *restrict out)
{
    for (ptrdiff_t g = 0; g < count; g++, in += LANES, out += LANES)
        EACH_FREQUENCY(f) {
            double a = sign * factor[f], b = sign * factor[f + FREQUENCIES];
            out[f] = (out[f] + a * in[f]) - b * in[f + FREQUENCIES];
            out[f + FREQUENCIES] = (out[f + FREQUENCIES] + a * in[f + FREQUENCIES]) + b * in[f];
        }
}

/* Sets the `value` of each function to the sum of its products with `rows`. */
INLINE void evaluate_means(Mean *first, ptrdiff_t count, const double *rows)
{
    for (Mean *mean = first; mean; mean = mean->next) {
        const Mean *basis = mean->basis;
        if (!basis) sum_products(count, rows, mean->rows, mean->value);
        else product_of_rows(1, mean->mix, basis->value, mean->value);
        for (ptrdiff_t k = 1; k < mean->rank; k++)
            add_multiple(1, 1, mean->mix + k * LANES, (basis = basis->next)->value, mean->value);
    }
}

/* Gives every term its own rows again, and removes the bases. */
INLINE int expand_means(Means *means, ptrdiff_t count)
{
    for (Mean *mean = means->first; mean; mean = mean->next) {
        const Mean *basis = mean->basis;
        if (basis && !(mean->rows = calloc((size_t)count * LANES, sizeof(double)))) return 0;
        for (ptrdiff_t k = 0; k < mean->rank; k++, basis = basis->next)
            add_multiple(count, 1, mean->mix + k * LANES, basis->rows, mean->rows);
        free(mean->mix);
        mean->mix = NULL;
        mean->basis = NULL;
        mean->rank = 0;
    }
    for (Mean **place = &means->first; *place;)
        if ((*place)->term < 0) remove_mean(place);
        else place = &(*place)->next;
    means->rank = 0;
    return 1;
}

/* By frequency: the function with the largest sum of `weights` times squares, and that sum. */
INLINE void find_pivots(Mean *first, ptrdiff_t count, const double *restrict weights, const Mean **pivots,
                        double *restrict squares)
{
    EACH_FREQUENCY(f) { pivots[f] = first; squares[f] = 0; }
    EACH_HELD(mean, first) {
        double sum[FREQUENCIES];
        EACH_FREQUENCY(f) sum[f] = 0;
        for (ptrdiff_t g = 0; g < count; g++) {
            const double *restrict re = mean->rows + g * LANES, *restrict im = re + FREQUENCIES;
            EACH_FREQUENCY(f) sum[f] += weights[g * FREQUENCIES + f] * (re[f] * re[f] + im[f] * im[f]);
        }
        EACH_FREQUENCY(f) if (sum[f] > squares[f]) { pivots[f] = mean; squares[f] = sum[f]; }
    }
}

/* Expresses the `held` functions that have rows by a new basis, until the weighted norm of each remainder is within
 * `tolerance`, or at the level of rounding. This is Gram-Schmidt with pivots, so no coefficient exceeds 1. */
INLINE int compress_means(Means *means, ptrdiff_t held, ptrdiff_t count, const double *weights, double tolerance,
                          double *restrict work)
{
    Mean *old = means->first, **end = &means->first;
    EACH_HELD(mean, old) if (!(mean->mix = new_rows(held))) return 0;
    double enough = tolerance * tolerance, squares[FREQUENCIES];
    for (means->rank = 0; means->rank < held; means->rank++) {
        const Mean *pivots[FREQUENCIES];
        double most = 0;
        find_pivots(old, count, weights, pivots, squares);
        EACH_FREQUENCY(f) most = larger(most, squares[f]);
        if (means->rank && most <= enough) break;
        enough = larger(enough, 1e-31 * most);
        Mean *added = new_mean(end, -1, count);
        if (!added) return 0;
        end = &added->next;
        EACH_FREQUENCY(f) squares[f] = 1 / (squares[f] + 1e-280);
        for (ptrdiff_t g = 0; g < count; g++)
            EACH_FREQUENCY(f) {
                ptrdiff_t re = g * LANES + f, im = re + FREQUENCIES;
                double weight = weights[g * FREQUENCIES + f] * squares[f];
                work[re] = weight * (added->rows[re] = pivots[f]->rows[re]);
                work[im] = -weight * (added->rows[im] = pivots[f]->rows[im]);
            }
        EACH_HELD(mean, old) {
            sum_products(count, work, mean->rows, mean->mix + means->rank * LANES);
            add_multiple(count, -1, mean->mix + means->rank * LANES, added->rows, mean->rows);
        }
    }
    EACH_HELD(mean, old) {
        free(mean->rows);
        mean->rows = NULL;
        mean->basis = means->first;
        mean->rank = means->rank;
    }
    return 1;
}
