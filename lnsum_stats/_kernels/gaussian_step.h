/* A Gaussian step from scattered points to a uniform grid, as a banded matrix, applied to many vectors. */
#pragma once
#include "dispatch.h"

#define BAND_UNIT 8

typedef struct {
    ptrdiff_t n_vectors, n_points, size, width;  /* of the band: a multiple of BAND_UNIT, and at most the grid's size */
    const double *centres;                       /* per point, in grid spacings from the grid's start */
    double sd;                                   /* in grid spacings */
    int to_grid;                                 /* whether masses go to the grid, or a function on it is averaged */
    double *at_points, *on_grid;                 /* a row per vector. The result starts at zero. */
    double *weights;                             /* scratch for two bands */
} StepJob;

/* For a centre `offset` beyond the band's middle. Near that, the weights are a geometric series times the `bell`. */
INLINE void fill_band(const StepJob *job, double offset, double log_peak, const double *restrict bell,
                      double *restrict weights)
{
    double precision = 1 / (job->sd * job->sd), rate = offset * precision, half = (double)(job->width / 2);
    if (fabs(offset) > 1) {
        for (int g = 0; g < (int)job->width; g++)
            weights[g] = quick_exp(log_peak - 0.5 * precision * (g - half - offset) * (g - half - offset));
        return;
    }
    double power[BAND_UNIT], ratio = quick_exp(BAND_UNIT * rate);
    for (int l = 0; l < BAND_UNIT; l++) power[l] = quick_exp(rate * (l - half - 0.5 * offset));
    for (ptrdiff_t g = 0; g < job->width; g += BAND_UNIT)
        for (int l = 0; l < BAND_UNIT; l++) {
            weights[g + l] = power[l] * bell[g + l];
            power[l] *= ratio;
        }
}

INLINE void gaussian_step(const StepJob *job)
{
    double *restrict weights = job->weights, *restrict bell = weights + job->width;
    double log_peak = -log(job->sd) - LOG_SQRT_2PI;
    for (int g = 0; g < (int)job->width; g++) {
        double z = (g - (int)job->width / 2) / job->sd;
        bell[g] = quick_exp(log_peak - 0.5 * z * z);
    }
    for (ptrdiff_t i = 0; i < job->n_points; i++) {
        double first = clip(floor(job->centres[i]) + 1 - job->width / 2, 0.0, (double)(job->size - job->width));
        fill_band(job, job->centres[i] - first - job->width / 2, log_peak, bell, weights);
        for (ptrdiff_t k = 0; k < job->n_vectors; k++) {
            double *restrict row = job->on_grid + k * job->size + (ptrdiff_t)first;
            double *value = job->at_points + k * job->n_points + i;
            if (job->to_grid) {
                double mass = *value;
                for (ptrdiff_t g = 0; g < job->width; g += BAND_UNIT)
                    for (int l = 0; l < BAND_UNIT; l++) row[g + l] += mass * weights[g + l];
                continue;
            }
            double sum[BAND_UNIT] = {0};
            for (ptrdiff_t g = 0; g < job->width; g += BAND_UNIT)
                for (int l = 0; l < BAND_UNIT; l++) sum[l] += row[g + l] * weights[g + l];
            *value = ((sum[0] + sum[4]) + (sum[1] + sum[5])) + ((sum[2] + sum[6]) + (sum[3] + sum[7]));
        }
    }
}

DISPATCH(gaussian_step, StepJob)
