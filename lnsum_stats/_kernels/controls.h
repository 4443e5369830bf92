/* The control variates of sampling/controls.py: cubic polynomials in five statistics of a line, under normal windows. */
#pragma once
#include "single.h"

#define STATISTICS 5
#define MONOMIALS 56  /* of degree up to three in the statistics */
#define FORMS 7
#define WINDOWS 4
#define CONTROLS (1 + MONOMIALS * WINDOWS)  /* the weight, and then window by window */
/* Past these a window is 0 and a statistic is cut off, so that no product leaves the range of a float. */
#define LEAST_LOG_WINDOW (-45.0f)
#define LARGEST_STATISTIC 1e6f

typedef struct {
    const float *forms;    /* (n_terms + 1, FORMS): factors of sqrt(Y), Y thrice, log Y, (log Y)^2 twice. Then constants. */
    const float *basis;    /* (STATISTICS, 1 + STATISTICS): from 1 and the raw statistics to standardised ones */
    const float *windows;  /* (WINDOWS, 4): the log window's factors of 1, the log weight and the last two forms */
} ControlJob;

/* `sum` has the forms on entry. The first row of `out` is 1. */
INLINE void standardise(const ControlJob *job, float sum[restrict FORMS][LANES], float out[restrict][LANES])
{
    EACH(l) {
        float root = single_exp(-0.5f * sum[4][l]);
        UNROLL for (int k = 0; k < 4; k++) sum[k][l] *= k ? root * root : root;
        sum[4][l] = root;
        out[0][l] = 1;
    }
    for (int k = 0; k < STATISTICS; k++) {
        float b[1 + STATISTICS];
        memcpy(b, job->basis + k * (1 + STATISTICS), sizeof b);
        EACH(l) {
            float value = b[0];
            UNROLL for (int j = 0; j < STATISTICS; j++) value += b[j + 1] * sum[j][l];
            out[k + 1][l] = single_clip(value, -LARGEST_STATISTIC, LARGEST_STATISTIC);
        }
    }
}

/* `count` forms: the `first` is linear in `base`, and those after it in its square. */
INLINE void add_up_forms(const ControlJob *job, ptrdiff_t n_terms, int first, int count,
                         const float *restrict base, float sum[restrict FORMS][LANES])
{
    const float *forms = job->forms + first;
    for (int lane = 0; lane < LANES; lane += PARTS) {
        float part[FORMS][PARTS];
        UNROLL for (int k = 0; k < count; k++)
            for (int l = 0; l < PARTS; l++) part[k][l] = forms[FORMS * n_terms + k];
        NO_UNROLL for (ptrdiff_t i = 0; i < n_terms; i++)
            for (int l = 0; l < PARTS; l++) {
                float b = base[i * LANES + lane + l];
                UNROLL for (int k = 0; k < count; k++) part[k][l] += forms[FORMS * i + k] * (k ? b * b : b);
            }
        UNROLL for (int k = 0; k < count; k++)
            for (int l = 0; l < PARTS; l++) sum[first + k][lane + l] = part[k][l];
    }
}

/* `half` is sqrt(Y). The weight is exp(log_weight) without the shifts, times their exp(log_share) share. */
INLINE void add_controls(const ControlJob *job, ptrdiff_t n_terms, const float *restrict exponent,
                         const float *restrict half, const float *restrict log_weight, const float *restrict log_share,
                         const float *restrict share, Partial *restrict out)
{
    float sum[FORMS][LANES], statistic[1 + STATISTICS][LANES], window[WINDOWS][LANES], product[LANES];
    add_up_forms(job, n_terms, 0, 4, half, sum);
    add_up_forms(job, n_terms, 4, 3, exponent, sum);
    standardise(job, sum, statistic);
    EACH(l) product[l] = share[l] * single_exp(log_weight[l] + log_share[l]);
    add_lanes(product, *out++);
    for (int w = 0; w < WINDOWS; w++) {
        const float *f = job->windows + 4 * w, f0 = f[0], f1 = f[1], f2 = f[2], f3 = f[3];
        EACH(l) {
            float power = f0 + f1 * log_weight[l] + f2 * sum[5][l] + f3 * sum[6][l] + log_share[l];
            float value = share[l] * single_exp(power);
            window[w][l] = power > LEAST_LOG_WINDOW ? value : 0.0f;
        }
    }
    for (int i = 0; i <= STATISTICS; i++)
        for (int j = i; j <= STATISTICS; j++) {
            float pair[WINDOWS][LANES];
            UNROLL for (int w = 0; w < WINDOWS; w++) EACH(l) pair[w][l] = window[w][l] * (statistic[i][l] * statistic[j][l]);
            NO_UNROLL for (int k = j; k <= STATISTICS; k++, out++)
                UNROLL for (int w = 0; w < WINDOWS; w++) {
                    const float *p = pair[w], *s = statistic[k];
                    float *restrict total = out[w * MONOMIALS];
                    NO_UNROLL for (int l = 0; l < PARTS; l++)
                        total[l] += p[l] * s[l] + p[l + PARTS] * s[l + PARTS] + p[l + 2 * PARTS] * s[l + 2 * PARTS]
                                  + p[l + 3 * PARTS] * s[l + 3 * PARTS];
                }
        }
}
