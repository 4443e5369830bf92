/* The messages of a random walk. Moving the walk is the same as changing the frequency, so one function of
 * u = log(omega) + walk + level serves all frequencies: message(u) <- exp(i exp(u)) E message(u + step). */
#pragma once
#include "dispatch.h"

typedef struct {
    ptrdiff_t n_terms, size, pad, n_factors;  /* `size` is a multiple of LANES, and `pad` covers the widest band */
    const ptrdiff_t *first;  /* per term: where its window starts among the factors */
    const double *steps;     /* per term: the mean, deviation and band of the step that leads to it, in grid points */
    const double *factors;   /* (2, n_factors): the real and imaginary parts of exp(i exp(u)) - 1 */
    double *scratch;         /* of size + 4 pad + 1 values */
    double *message;         /* (2, size): less 1, and zero on entry. On exit it is the first term's. */
} WalkJob;

/* The weights are rounded so that they add up to exactly 1, or their error would add up over the steps. */
INLINE void take_step(const WalkJob *job, const double *step, double *restrict values)
{
    int band = (int)step[2];
    double *restrict weights = job->scratch, *restrict padded = weights + 2 * job->pad + 1, rest = 1;
    for (int k = 0; k <= 2 * band; k++) {
        double distance = (k - band - step[0]) / step[1];
        weights[k] = (quick_exp(-0.5 * distance * distance - LOG_SQRT_2PI) / step[1] + 0.5) - 0.5;
    }
    for (int k = 0; k <= 2 * band; k++) rest -= weights[k];
    weights[band] += rest;
    memcpy(padded + band, values, (size_t)job->size * sizeof(double));
    for (int k = 0; k < band; k++) {
        padded[k] = values[0];
        padded[band + job->size + k] = values[job->size - 1];
    }
    for (ptrdiff_t g = 0; g < job->size; g += LANES / 2) {
        double sum[LANES / 2] = {0};
        for (ptrdiff_t k = 0; k <= 2 * band; k++) {
            const double *restrict from = padded + g + k, weight = weights[k];
            for (int l = 0; l < LANES / 2; l++) sum[l] += weight * from[l];
        }
        for (int l = 0; l < LANES / 2; l++) values[g + l] = sum[l];
    }
}

INLINE void walk_messages(const WalkJob *job)
{
    double *restrict re = job->message, *restrict im = re + job->size;
    for (ptrdiff_t j = job->n_terms - 1; j >= 0; j--) {
        const double *restrict c = job->factors + job->first[j], *restrict d = c + job->n_factors;
        for (ptrdiff_t g = 0; g < job->size; g++) {
            double a = re[g], b = im[g];
            re[g] = a + (c[g] + (a * c[g] - b * d[g]));
            im[g] = b + (d[g] + (a * d[g] + b * c[g]));
        }
        for (int part = 0; part < 2 && j; part++) take_step(job, job->steps + 3 * j, job->message + part * job->size);
    }
}

DISPATCH(walk_messages, WalkJob)
