/* On a line through one sample point the sum is S(t) = sum_i sign_i exp(exponent_i + slope_i t).
 * The roots of S(t) = x are those of gap(t) = log(positive part) - log(negative part), with x
 * counted on the proper side. One pass over the terms gives the Taylor series of the gap. */
#pragma once
#include "affine.h"

/* Powers of the slopes that a pass can sum, from the zeroth. */
#define MOMENTS 8

/* Some exponentials, with a row of LANES exponents each. */
typedef struct {
    ptrdiff_t count;
    const double *exponent, *slope;
    double *powers;  /* (MOMENTS, count): slope^k / k! */
    double *values;  /* scratch: (count, LANES) */
    double least, most;  /* of the slopes */
    int roughly;     /* whether ROUGH_EXP_ERROR in each is small enough */
} Terms;

/* Their sum at t + s is exp(top) sum_k moment[k] s^k. */
typedef struct { double top[LANES], moment[MOMENTS][LANES]; } Part;

/* Side 0 is the positive one. At t + s, the log of a side has the derivative sum_k growth[k] s^k. */
typedef struct { double top[LANES], mass[LANES], growth[MOMENTS - 1][LANES]; } Side;

typedef struct { double gap[LANES]; Side side[2]; } Gap;

INLINE Terms make_terms(ptrdiff_t count, const double *exponent, const double *slope, double *powers, double *values)
{
    Terms terms = {count, exponent, slope, powers, values, 1e100, -1e100, 0};
    for (ptrdiff_t i = 0; i < count; i++) {
        terms.least = smaller(terms.least, slope[i]);
        terms.most = larger(terms.most, slope[i]);
        powers[i] = 1;
        for (int k = 1; k < MOMENTS; k++) powers[k * count + i] = powers[(k - 1) * count + i] * slope[i] / k;
    }
    return terms;
}

INLINE void sum_part(const Terms *terms, int moments, const double *restrict t, Part *restrict part)
{
    const double *restrict exponent = terms->exponent, *restrict slope = terms->slope;
    double top[LANES], *restrict values = terms->values;
    EACH(l) top[l] = LOG_ZERO;
    for (ptrdiff_t i = 0; i < terms->count; i++)
        EACH(l) top[l] = larger(top[l], exponent[i * LANES + l] + slope[i] * t[l]);
    for (ptrdiff_t i = 0; i < terms->count; i++) {
        double a = slope[i];
        if (terms->roughly) EACH(l) values[i * LANES + l] = rough_exp(exponent[i * LANES + l] + a * t[l] - top[l]);
        else EACH(l) values[i * LANES + l] = quick_exp(exponent[i * LANES + l] + a * t[l] - top[l]);
    }
    EACH(l) part->top[l] = top[l];
    affine_map(NULL, terms->powers, moments, terms->count, LANES, values, part->moment[0]);
}

/* `log_x` is LOG_ZERO on the side that does not hold x. Growth comes from the recurrence for the log of a series. */
INLINE void measure_side(const Terms *terms, const Part *restrict part, int moments, double log_x, Side *restrict side)
{
    double inverse[LANES];
    if (terms->count == 0) {
        EACH(l) { side->top[l] = log_x; side->mass[l] = 1; }
        UNROLL for (int k = 0; k < moments - 1; k++) EACH(l) side->growth[k][l] = 0;
        return;
    }
    if (log_x == LOG_ZERO)
        EACH(l) {
            side->top[l] = part->top[l];
            side->mass[l] = part->moment[0][l];
            inverse[l] = 1 / side->mass[l];
        }
    else
        EACH(l) {
            double excess = part->top[l] - log_x, minor = quick_exp(-fabs(excess)), factor = excess > 0 ? 1.0 : minor;
            side->top[l] = larger(part->top[l], log_x);
            side->mass[l] = part->moment[0][l] * factor + (excess > 0 ? minor : 1.0);
            inverse[l] = factor / side->mass[l];
        }
    EACH(l) {
        double series[MOMENTS], growth[MOMENTS];
        UNROLL for (int k = 1; k < moments; k++) {
            series[k] = part->moment[k][l] * inverse[l];
            growth[k] = k * series[k];
            UNROLL for (int j = 1; j < k; j++) growth[k] -= growth[j] * series[k - j];
            side->growth[k - 1][l] = growth[k];
        }
    }
}

/* `threshold` holds sign(x) and log|x|. */
INLINE int holds_x(const double *threshold, int s) { return threshold[0] != 0 && (threshold[0] > 0) == s; }

INLINE void sum_parts(const Terms *terms, int moments, const double *t, Part *parts)
{
    for (int s = 0; s < 2; s++)
        if (terms[s].count) sum_part(terms + s, moments, t, parts + s);
}

INLINE void measure_gap(const Terms *terms, const Part *parts, int moments, const double *threshold, Gap *restrict g)
{
    for (int s = 0; s < 2; s++)
        measure_side(terms + s, parts + s, moments, holds_x(threshold, s) ? larger(threshold[1], LOG_ZERO) : LOG_ZERO,
                     g->side + s);
    EACH(l) g->gap[l] = (g->side[0].top[l] - g->side[1].top[l]) + quick_log(g->side[0].mass[l] / g->side[1].mass[l]);
}

/* The variance of a side's slopes, weighted by the sizes of its terms. */
INLINE double spread(const Gap *g, int s, int l) { return larger(g->side[s].growth[1][l], 0.0); }

/* The largest slope on each side, and the range of its slopes. The threshold is a term of slope 0. */
typedef struct { double steepest[2], range[2]; } Slopes;

INLINE Slopes survey_slopes(const Terms *terms, const double *threshold)
{
    Slopes slopes;
    for (int s = 0; s < 2; s++) {
        double with_x = holds_x(threshold, s) ? 0 : 1e100;
        slopes.steepest[s] = larger(terms[s].most, -with_x);
        slopes.range[s] = larger(slopes.steepest[s] - smaller(terms[s].least, with_x), 1e-100);
    }
    return slopes;
}
