/* The control variates of sampling/controls.py: cubic polynomials in four statistics of a line, under normal windows. */
#pragma once
#include "single.h"

#define STATISTICS 4
#define MONOMIALS 35  /* of degree up to three in the statistics */
#define FORMS 6
#define WINDOWS 3
#define CONTROLS (1 + MONOMIALS * WINDOWS)  /* the weight comes first */
/* Past these a window is 0 and a statistic is cut off, so that no product leaves the range of a float. */
#define LEAST_LOG_WINDOW (-45.0f)
#define LARGEST_STATISTIC 1e6f

typedef struct {
    const float *forms;    /* (n_terms + 1, FORMS): factors of Y, Y, sqrt(Y), log Y, and twice (log Y)^2. Then constants. */
    const float *basis;    /* (STATISTICS, 1 + STATISTICS): from 1 and the raw statistics to standardised ones */
    const float *windows;  /* (WINDOWS, 4): the log window's factors of 1, the log weight and the last two forms */
} ControlJob;

/* `sum` has the forms on entry. The first row of `out` is 1. */
INLINE void standardise(const ControlJob *job, float sum[restrict FORMS][LANES], float out[restrict][LANES])
{
    EACH(l) {
        float root = single_exp(-0.5f * sum[3][l]);
        sum[0][l] *= root * root;
        sum[1][l] *= root * root;
        sum[2][l] *= root;
        sum[3][l] = root;
        out[0][l] = 1;
    }
    for (int k = 0; k < STATISTICS; k++) {
        const float *b = job->basis + k * (1 + STATISTICS), b0 = b[0], b1 = b[1], b2 = b[2], b3 = b[3], b4 = b[4];
        EACH(l) {
            float value = b0 + b1 * sum[0][l] + b2 * sum[1][l] + b3 * sum[2][l] + b4 * sum[3][l];
            out[k + 1][l] = single_clip(value, -LARGEST_STATISTIC, LARGEST_STATISTIC);
        }
    }
}

/* `half` is sqrt(Y). The weight is exp(log_weight) without the shifts, times their exp(log_share) share. */
INLINE void add_controls(const ControlJob *job, ptrdiff_t n_terms, const float *restrict exponent,
                         const float *restrict half, const float *restrict log_weight, const float *restrict log_share,
                         const float *restrict share, Partial *restrict out)
{
    float sum[FORMS][LANES], statistic[1 + STATISTICS][LANES], window[WINDOWS][LANES], product[LANES];
    for (int first = 0; first < LANES; first += PARTS) {
        float part[FORMS][PARTS];
        UNROLL for (int k = 0; k < FORMS; k++)
            for (int l = 0; l < PARTS; l++) part[k][l] = job->forms[FORMS * n_terms + k];
        NO_UNROLL for (ptrdiff_t i = 0; i < n_terms; i++)
            for (int l = 0; l < PARTS; l++) {
                float e = exponent[i * LANES + first + l], h = half[i * LANES + first + l];
                const float feature[FORMS] = {h * h, h * h, h, e, e * e, e * e};
                UNROLL for (int k = 0; k < FORMS; k++) part[k][l] += job->forms[FORMS * i + k] * feature[k];
            }
        UNROLL for (int k = 0; k < FORMS; k++)
            for (int l = 0; l < PARTS; l++) sum[k][first + l] = part[k][l];
    }
    standardise(job, sum, statistic);
    EACH(l) product[l] = share[l] * single_exp(log_weight[l] + log_share[l]);
    add_lanes(product, *out++);
    for (int w = 0; w < WINDOWS; w++) {
        const float *f = job->windows + 4 * w, f0 = f[0], f1 = f[1], f2 = f[2], f3 = f[3];
        EACH(l) {
            float power = f0 + f1 * log_weight[l] + f2 * sum[4][l] + f3 * sum[5][l] + log_share[l];
            float value = share[l] * single_exp(power);
            window[w][l] = power > LEAST_LOG_WINDOW ? value : 0.0f;
        }
    }
    for (int i = 0; i <= STATISTICS; i++)
        for (int j = i; j <= STATISTICS; j++) {
            float pair[WINDOWS][LANES];
            UNROLL for (int w = 0; w < WINDOWS; w++) EACH(l) pair[w][l] = window[w][l] * (statistic[i][l] * statistic[j][l]);
            NO_UNROLL for (int k = j; k <= STATISTICS; k++, out += WINDOWS)
                UNROLL for (int w = 0; w < WINDOWS; w++) {
                    const float *p = pair[w], *s = statistic[k];
                    NO_UNROLL for (int l = 0; l < PARTS; l++)
                        out[w][l] += p[l] * s[l] + p[l + PARTS] * s[l + PARTS] + p[l + 2 * PARTS] * s[l + 2 * PARTS]
                                   + p[l + 3 * PARTS] * s[l + 3 * PARTS];
                }
        }
}
