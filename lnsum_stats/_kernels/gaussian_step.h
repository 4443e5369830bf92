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

/* Per point: where its band begins, how far its centre lies beyond the band's middle, and a geometric series. */
typedef struct { double first[LANES], offset[LANES], start[LANES], ratio[LANES]; } Bands;

INLINE void place_bands(const StepJob *job, const double *restrict centres, int count, Bands *restrict bands)
{
    double precision = 1 / (job->sd * job->sd), half = (double)(job->width / 2);
    double last = (double)(job->size - job->width);
    for (int i = 0; i < count; i++) {
        double first = (clip(centres[i] + 0.5 - half, 0.0, last) + ROUNDER) - ROUNDER;
        double offset = centres[i] - first - half, within = clip(offset, -1.0, 1.0), rate = within * precision;
        bands->first[i] = first;
        bands->offset[i] = offset;
        bands->start[i] = quick_exp(-rate * (half + 0.5 * within));
        bands->ratio[i] = quick_exp(rate);
    }
}

/* Unless the grid's end has moved the band, the weights are that series times the `bell`. */
INLINE void fill_band(const StepJob *job, const Bands *bands, int i, double log_peak, const double *restrict bell,
                      double *restrict weights)
{
    double precision = 1 / (job->sd * job->sd), middle = (double)(job->width / 2) + bands->offset[i];
    if (fabs(bands->offset[i]) > 1) {
        for (int g = 0; g < (int)job->width; g++)
            weights[g] = quick_exp(log_peak - 0.5 * precision * (g - middle) * (g - middle));
        return;
    }
    double ratio = bands->ratio[i], square = ratio * ratio, stride = square * square, scale = bands->start[i];
    double power[4] = {1, ratio, square, ratio * square};
    for (ptrdiff_t g = 0; g < job->width; g += 4, scale *= stride) {
        for (int l = 0; l < 4; l++) weights[g + l] = scale * power[l] * bell[g + l];
        NO_JAM;
    }
}

INLINE void apply_band(const StepJob *job, const double *restrict weights, double *restrict row, double *restrict value)
{
    if (job->to_grid) {
        for (ptrdiff_t g = 0; g < job->width; g += BAND_UNIT) {
            for (int l = 0; l < BAND_UNIT; l++) row[g + l] += *value * weights[g + l];
            NO_JAM;
        }
        return;
    }
    double sum[4] = {0};
    for (ptrdiff_t g = 0; g < job->width; g += BAND_UNIT) {
        NO_UNROLL for (int l = 0; l < 4; l++)
            sum[l] += row[g + l] * weights[g + l] + row[g + l + 4] * weights[g + l + 4];
        NO_JAM;
    }
    *value = (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

INLINE void gaussian_step(const StepJob *job)
{
    double *restrict weights = job->weights, *restrict bell = weights + job->width;
    double log_peak = -log(job->sd) - LOG_SQRT_2PI;
    for (int g = 0; g < (int)job->width; g++) {
        double z = (g - (int)job->width / 2) / job->sd;
        bell[g] = quick_exp(log_peak - 0.5 * z * z);
    }
    for (ptrdiff_t done = 0; done < job->n_points; done += LANES) {
        int count = (int)smaller(job->n_points - done, LANES);
        Bands bands;
        place_bands(job, job->centres + done, count, &bands);
        for (int i = 0; i < count; i++) {
            fill_band(job, &bands, i, log_peak, bell, weights);
            for (ptrdiff_t k = 0; k < job->n_vectors; k++)
                apply_band(job, weights, job->on_grid + k * job->size + (ptrdiff_t)bands.first[i],
                           job->at_points + k * job->n_points + done + i);
        }
    }
}

DISPATCH(gaussian_step, StepJob)
