/* Signed sums of exponentials: the last step of sampling. */
#pragma once
#include "dispatch.h"

typedef struct {
    ptrdiff_t n_terms, n_points;
    const double *offsets;      /* (n_terms, n_points) */
    const double *base, *sign;  /* per term */
    double *result;             /* per point: sum_i sign_i exp(base_i + offset_i) */
} ExponentialSumJob;

INLINE void exponential_sums(const ExponentialSumJob *job)
{
    ptrdiff_t n = job->n_terms;
    for (ptrdiff_t first = 0; first < job->n_points; first += LANES) {
        ptrdiff_t size = job->n_points - first < LANES ? job->n_points - first : LANES;
        double sum[LANES] = {0};
        for (ptrdiff_t i = 0; i < n; i++) {
            double base = job->base[i], sign = job->sign[i];
            const double *restrict offset = job->offsets + i * job->n_points + first;
            for (ptrdiff_t l = 0; l < size; l++) sum[l] += sign * full_exp(base + offset[l]);
        }
        memcpy(job->result + first, sum, (size_t)size * sizeof(double));
    }
}

DISPATCH(exponential_sums, ExponentialSumJob)
