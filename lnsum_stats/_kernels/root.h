/* The roots of the gap, for LANES lines at once. */
#pragma once
#include "gap.h"

/* A root adds count * P(outward * (Z - t) > 0) to the tail. 1 / |S'| = inverse * exp(-top). */
typedef struct { double t[LANES], count[LANES], outward[LANES], top[LANES], inverse[LANES]; } Root;

/* A series of growth at s, and its integral from 0. */
INLINE double rate_at(const double *growth, double s)
{
    double sum = growth[MOMENTS - 2];
    UNROLL for (int k = MOMENTS - 3; k >= 0; k--) sum = sum * s + growth[k];
    return sum;
}

INLINE double rise_at(const double *growth, double s)
{
    double sum = growth[MOMENTS - 2] * (1.0 / (MOMENTS - 1));
    UNROLL for (int k = MOMENTS - 3; k >= 0; k--) sum = sum * s + growth[k] * (1.0 / (k + 1));
    return sum * s;
}

/* The root of a rising gap. On entry and on exit, parts holds the sum at t.
 * Halley's step is polished on the series, so that most lines need one pass over the terms. Derivative k + 2 of
 * a side's log is within a few times its spread times range^k, which bounds what the series leaves out.
 * A root beyond the series' reach is approached inside a bracket. */
INLINE void find_only_root(const Terms *terms, const double *threshold, double accuracy, double *restrict t,
                           Part *parts, Root *restrict root)
{
    const double farthest = 1e100, tolerance = 0.3 * accuracy;
    double lo[LANES], hi[LANES], halley[LANES], step[LANES], inverse[LANES], size[LANES], open[LANES];
    Slopes slopes = survey_slopes(terms, threshold);
    double range = larger(slopes.range[0], slopes.range[1]);
    double steepest = larger(larger(terms[0].most, -terms[1].least), 1e-100), span = larger(range, steepest / 8);
    Gap g;
    EACH(l) { lo[l] = -farthest; hi[l] = farthest; }
    for (int iteration = 0;; iteration++) {
        measure_gap(terms, parts, MOMENTS, threshold, &g);
        EACH(l) {
            double rate = larger(g.side[0].growth[0][l] - g.side[1].growth[0][l], 1e-100);
            double square = rate * rate, bent = square - 0.5 * g.gap[l] * (spread(&g, 0, l) - spread(&g, 1, l));
            halley[l] = -clip(g.gap[l], -1e100, 1e100) * rate / clip(bent, 0.5 * square, 2 * square);
            step[l] = clip(halley[l], -1.5 / span, 1.5 / span);
        }
        for (int polish = 0; polish < 2; polish++)
            EACH(l) {
                double growth[MOMENTS - 1];
                UNROLL for (int k = 0; k < MOMENTS - 1; k++)
                    growth[k] = g.side[0].growth[k][l] - g.side[1].growth[k][l];
                inverse[l] = 1 / larger(rate_at(growth, step[l]), 1e-100);
                size[l] = clip(g.gap[l] + rise_at(growth, step[l]), -1e100, 1e100) * inverse[l];
                step[l] = clip(step[l] - size[l], -1.5 / span, 1.5 / span);
            }
        EACH(l) {
            double length = fabs(step[l]), far = length * range, cubed = far * far * far, last = fabs(size[l]);
            double high = length * steepest, spreads = spread(&g, 0, l) + spread(&g, 1, l);
            /* Errors of the rate: from the terms left out, from rounding in those kept, and from the last step. */
            double left_out = spreads * length * cubed * cubed / 200 + 1e-15 * steepest * high * high * high * high;
            double error = (left_out * (1 + length * (1 + fabs(t[l]) + steepest) / 8) + 3 * spreads * last)
                * inverse[l];
            size[l] = (length * span < 1.2) & (last * span < 0.01) ? error : 1e100;
            open[l] = size[l] > tolerance ? 1.0 : 0.0;
        }
        if (lane_max(open) == 0) break;
        /* Late in the iteration every other step bisects, which breaks any cycle. */
        double trust = iteration < 10 || iteration % 2 ? 1.0 : 0.0, next[LANES];
        EACH(l) {
            double below = g.gap[l] < 0 ? t[l] : lo[l], above = g.gap[l] < 0 ? hi[l] : t[l];
            double limit = 30 / steepest + 8 * fabs(t[l]);
            double guess = t[l] + clip(size[l] < 0.1 ? step[l] : halley[l], -limit, limit);
            double middle = clip(0.5 * (below + above), t[l] - limit, t[l] + limit);
            double inside = (guess > below) & (guess < above) ? trust : 0.0;
            step[l] = open[l] > 0 ? 0.0 : step[l];
            open[l] = above - below > 1e-15 * fabs(t[l]) ? open[l] : 0.0;
            next[l] = open[l] > 0 ? (inside > 0 ? guess : middle) : t[l];
            lo[l] = below;
            hi[l] = above;
        }
        if (lane_max(open) == 0 || iteration == 300) break;
        EACH(l) t[l] = next[l];
        sum_parts(terms, MOMENTS, t, parts);
    }
    EACH(l) {
        root->t[l] = t[l] + step[l];
        root->count[l] = 1;
        root->outward[l] = threshold[2];
    }
    /* The sides are equal at the root, so if x is alone on one, it gives their size. */
    if (terms[0].count == 0 || terms[1].count == 0)
        EACH(l) { root->top[l] = threshold[1]; root->inverse[l] = inverse[l]; }
    else
        EACH(l) {
            double growth[MOMENTS - 1];
            UNROLL for (int k = 0; k < MOMENTS - 1; k++) growth[k] = g.side[0].growth[k][l];
            root->top[l] = g.side[0].top[l] + rise_at(growth, step[l]);
            root->inverse[l] = inverse[l] / g.side[0].mass[l];
        }
}

/* The first s > 0 with height + rate s - bend s^2 / 2 = 0. */
INLINE double first_zero(double height, double rate, double bend)
{
    double root = sqrt(rate * rate + 2 * bend * height);
    return rate < 0 ? 2 * height / (root - rate) : (root + rate) / bend;
}

/* A march across |t| < reach. `sign` is that of the gap at t, and `at_origin` at min(t, 0). */
typedef struct { double t[LANES], sign[LANES], at_origin[LANES], found[LANES], open[LANES]; } March;

/* One step, which cannot pass a root, and the roots on which it lands. The log of the larger side is convex, so it
 * stays above its tangent. The log of the smaller has a slope below its steepest term's, and a curvature below
 * range^2 / 4 that grows at most as exp(range * s). */
INLINE void march_on(const Terms *terms, const double *threshold, double reach, int is_first, March *restrict m,
                     Root *restrict root)
{
    const int moments = 3;
    double side = threshold[2];
    Slopes slopes = survey_slopes(terms, threshold);
    const double *steepest = slopes.steepest, *range = slopes.range;
    Part parts[2];
    Gap g;
    if (is_first) EACH(l) m->t[l] = -reach;
    sum_parts(terms, moments, m->t, parts);
    measure_gap(terms, parts, moments, threshold, &g);
    if (is_first) EACH(l) m->at_origin[l] = m->sign[l] = g.gap[l] > 0 ? 1.0 : -1.0;
    EACH(l) {
        double t = m->t[l], sign = m->sign[l], mean[2] = {g.side[0].growth[0][l], g.side[1].growth[0][l]};
        double spreads[2] = {spread(&g, 0, l), spread(&g, 1, l)};
        int up = sign > 0;
        double height = clip(sign * g.gap[l], 0.0, 1e100), rate = sign * (mean[0] - mean[1]);
        double width = up ? range[1] : range[0], bend = up ? spreads[1] : spreads[0];
        double closing = up ? steepest[1] - mean[0] : steepest[0] - mean[1];
        double global = first_zero(height, rate, 0.25 * width * width);
        double local = smaller(first_zero(height, rate, 2.72 * bend + 1e-15 * width * width), 1 / width);
        double linear = closing > 0 ? height / closing : 2 * reach;
        /* From far out, rounding alone would carry a full step past several roots. */
        double s = (1 - 1e-10) * larger(larger(global, local), linear), tiny = 1e-13 * (1 + fabs(t));
        /* Close enough for one Newton step to land on the root within rounding. */
        int hit = (rate < 0) & (t < reach) & (height * (spreads[0] + spreads[1]) <= 1e-11 * rate * rate)
                & (height * (range[0] + range[1]) <= -1e-7 * rate);
        double newton = hit ? -sign * g.gap[l] / rate : 0.0, r = t + newton, outward = r < 0 ? -1.0 : 1.0;
        root->t[l] = r;
        root->outward[l] = outward;
        root->count[l] = hit ? -sign * side * outward : 0.0;
        root->top[l] = g.side[0].top[l] + newton * mean[0];
        root->inverse[l] = 1 / (g.side[0].mass[l] * larger(-rate, 1e-100));
        m->found[l] = hit ? 1.0 : 0.0;
        m->sign[l] = hit ? -sign : sign;
        m->at_origin[l] = hit & (r < 0) ? -sign : m->at_origin[l];
        m->t[l] = smaller(hit ? r + tiny : t + larger(s, tiny), reach);
        m->open[l] = m->t[l] < reach ? 1.0 : 0.0;
    }
}
