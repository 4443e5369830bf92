/* Evaluate and invert a curve: the probit of the cdf, as polynomial panels in a coordinate u of x. */
#pragma once
#include "dispatch.h"

#define CURVE_TERMS 18

enum { CURVE_PDF, CURVE_LOGPDF, CURVE_CDF, CURVE_LOGCDF, CURVE_SF, CURVE_LOGSF, CURVE_QUANTILE };

typedef struct {
    /* u = orientation * log(orientation * (x - origin)), or asinh((x - origin) / knee) if orientation is 0.
     * If width is positive, asinh((u - centre) / width) takes its place. */
    double origin, orientation, knee, centre, width;
    ptrdiff_t n_panels;
    const double *edges, *probits;  /* u and the probit at each panel's left end */
    const double *panels;           /* rows of middle, 1 / half width, then the powers of t in [-1, 1] */
    int kind;
    ptrdiff_t count;
    const double *x;                /* probits, for CURVE_QUANTILE */
    double *result;
    unsigned char *visited;         /* per panel */
} CurveJob;

typedef struct { double row[CURVE_TERMS + 2][LANES]; } Gathered;

/* Each lane's row. A block meets few panels, so one vector pass for each, from the highest
 * down, is quicker than a search and a copy per lane. */
INLINE void gather_panels(const CurveJob *job, const double *keys, const double *restrict key,
                          const double *restrict valid, Gathered *restrict out)
{
    double waiting[LANES];
    EACH(l) waiting[l] = valid[l] > 0 ? key[l] : -INFINITY;
    double highest = lane_max(waiting);
    for (int is_first = 1; is_first || highest > -INFINITY; is_first = 0) {
        ptrdiff_t panel = locate(keys, job->n_panels, highest);
        const double *row = job->panels + panel * (CURVE_TERMS + 2);
        if (highest > -INFINITY) job->visited[panel] = 1;
        for (int j = 0; j < CURVE_TERMS + 2; j++) {
            double c = row[j];
            if (is_first) EACH(l) out->row[j][l] = c;
            else EACH(l) out->row[j][l] = waiting[l] > -INFINITY ? c : out->row[j][l];
        }
        double edge = panel ? keys[panel] : -INFINITY;
        EACH(l) waiting[l] = waiting[l] < edge ? waiting[l] : -INFINITY;
        highest = lane_max(waiting);
    }
}

INLINE void evaluate_panels(const Gathered *restrict p, const double *restrict t,
                            double *restrict value, double *restrict slope)
{
    EACH(l) {
        double v = p->row[CURVE_TERMS + 1][l], d = 0;
        UNROLL for (int j = CURVE_TERMS; j >= 2; j--) {
            d = d * t[l] + v;
            v = v * t[l] + p->row[j][l];
        }
        value[l] = v;
        slope[l] = d;
    }
}

/* asinh(x / knee), and log hypot(x, knee), which is the log of its inverse's slope. Neither can overflow. */
INLINE double scaled_asinh(double x, double knee, double log_knee, double *log_jacobian)
{
    double distance = smaller(fabs(x), 1.7e308), major = larger(distance, knee);
    double ratio = smaller(distance, knee) / major, square = ratio * ratio, root = sqrt(1 + square), log_major = full_log(major);
    double small = quick_log1p(distance > knee ? root : ratio + square / (1 + root));
    *log_jacobian = log_major + quick_log(root);
    return (x > 0 ? 1.0 : -1.0) * (distance > knee ? log_major - log_knee + small : small);
}

/* knee * sinh(u), in place. */
INLINE void scaled_sinh(double knee, double *restrict u)
{
    double log_half_knee = log(0.5 * knee);
    EACH(l) {
        double series = 1;
        UNROLL for (int j = 19; j > 1; j -= 2) series = 1 + series * u[l] * u[l] * (1.0 / (j * (j - 1)));
        double wide = full_exp(log_half_knee + u[l]) - full_exp(log_half_knee - u[l]);
        u[l] = fabs(u[l]) < 1 ? knee * u[l] * series : wide;
    }
}

INLINE void curve_values(const CurveJob *job, const double *restrict x, double *restrict out)
{
    double u[LANES], log_jacobian[LANES], valid[LANES], beyond[LANES], t[LANES], g[LANES], slope[LANES];
    double origin = job->origin, orientation = job->orientation, knee = job->knee;
    int kind = job->kind;
    Gathered p;
    if (orientation != 0) {
        EACH(l) {
            double distance = orientation * (x[l] - origin);
            valid[l] = (distance > 0) & (fabs(x[l]) < INFINITY) ? 1.0 : 0.0;
            beyond[l] = distance > 0 ? orientation : -orientation;
            log_jacobian[l] = full_log(valid[l] > 0 ? smaller(distance, 1.7e308) : 1.0);
            u[l] = orientation * log_jacobian[l];
        }
    } else {
        double log_knee = log(knee);
        EACH(l) {
            valid[l] = fabs(x[l]) < INFINITY ? 1.0 : 0.0;
            beyond[l] = x[l] > origin ? 1.0 : -1.0;
            u[l] = scaled_asinh(valid[l] > 0 ? x[l] - origin : 0.0, knee, log_knee, log_jacobian + l);
        }
    }
    if (job->width > 0) {
        double centre = job->centre, width = job->width, log_width = log(width), inner[LANES];
        EACH(l) u[l] = scaled_asinh(u[l] - centre, width, log_width, inner + l);
        EACH(l) log_jacobian[l] += inner[l];
    }
    gather_panels(job, job->edges, u, valid, &p);
    EACH(l) t[l] = (u[l] - p.row[0][l]) * p.row[1][l];
    evaluate_panels(&p, t, g, slope);
    if (kind <= CURVE_LOGPDF) {
        EACH(l) out[l] = quick_log(larger(slope[l] * p.row[1][l], 1e-300)) - log_jacobian[l]
                       - 0.5 * g[l] * g[l] - LOG_SQRT_2PI;
        if (kind == CURVE_PDF) EACH(l) out[l] = full_exp(out[l]);
        EACH(l) out[l] = valid[l] > 0 ? out[l] : (kind == CURVE_PDF ? 0.0 : -INFINITY);
    } else {
        double side = kind >= CURVE_SF ? 1.0 : -1.0, ratio[LANES], tail[LANES];
        EACH(l) {
            ratio[l] = mills(fabs(g[l]));
            tail[l] = ratio[l] * full_exp(-0.5 * g[l] * g[l] - LOG_SQRT_2PI);
        }
        if (kind == CURVE_CDF || kind == CURVE_SF) {
            EACH(l) out[l] = side * g[l] > 0 ? tail[l] : 1 - tail[l];
            EACH(l) out[l] = valid[l] > 0 ? out[l] : (beyond[l] == side ? 0.0 : 1.0);
        } else {
            EACH(l) {
                double minor = quick_log(ratio[l]) - 0.5 * g[l] * g[l] - LOG_SQRT_2PI;
                double major = quick_log1p(-tail[l]);
                out[l] = side * g[l] > 0 ? minor : major;
            }
            EACH(l) out[l] = valid[l] > 0 ? out[l] : (beyond[l] == side ? -INFINITY : 0.0);
        }
    }
    EACH(l) out[l] = x[l] == x[l] ? out[l] : x[l];
}

/* Newton's method in a bracket. A lane stops on its own, so its neighbours do not affect it. */
INLINE void curve_quantiles(const CurveJob *job, const double *restrict probit, double *restrict out)
{
    double valid[LANES], open[LANES], t[LANES], lo[LANES], hi[LANES], g[LANES], slope[LANES];
    double origin = job->origin, orientation = job->orientation;
    Gathered p;
    EACH(l) open[l] = valid[l] = fabs(probit[l]) < INFINITY ? 1.0 : 0.0;
    gather_panels(job, job->probits, probit, valid, &p);
    EACH(l) {
        t[l] = valid[l] > 0 ? clip((probit[l] - p.row[2][l]) / p.row[3][l], -1.0, 1.0) : 0.0;
        lo[l] = -1 - 1e-9;
        hi[l] = 1 + 1e-9;
    }
    for (int iteration = 0; iteration < 100 && lane_max(open) > 0; iteration++) {
        evaluate_panels(&p, t, g, slope);
        EACH(l) {
            double miss = g[l] - probit[l], step = -miss / slope[l], guess = t[l] + step;
            lo[l] = miss < 0 ? t[l] : lo[l];
            hi[l] = miss < 0 ? hi[l] : t[l];
            int close = fabs(step) < 1e-9, inside = (guess > lo[l]) & (guess < hi[l]);
            t[l] = open[l] > 0 ? (close | inside ? guess : 0.5 * (lo[l] + hi[l])) : t[l];
            open[l] = close | (hi[l] - lo[l] < 1e-15) ? 0.0 : open[l];
        }
    }
    EACH(l) t[l] = valid[l] > 0 ? p.row[0][l] + t[l] / p.row[1][l] : probit[l];
    if (job->width > 0) {
        double centre = job->centre;
        scaled_sinh(job->width, t);
        EACH(l) t[l] += centre;
    }
    if (orientation != 0) EACH(l) t[l] = orientation * full_exp(orientation * t[l]);
    else scaled_sinh(job->knee, t);
    EACH(l) out[l] = origin + t[l];
    EACH(l) out[l] = probit[l] == probit[l] ? out[l] : probit[l];
}

INLINE void evaluate_curve(const CurveJob *job)
{
    for (ptrdiff_t first = 0; first < job->count; first += LANES) {
        ptrdiff_t size = job->count - first < LANES ? job->count - first : LANES;
        double x[LANES], out[LANES];
        EACH(l) x[l] = job->x[first];
        memcpy(x, job->x + first, (size_t)size * sizeof(double));
        if (job->kind == CURVE_QUANTILE) curve_quantiles(job, x, out);
        else curve_values(job, x, out);
        memcpy(job->result + first, out, (size_t)size * sizeof(double));
    }
}

DISPATCH(evaluate_curve, CurveJob)
