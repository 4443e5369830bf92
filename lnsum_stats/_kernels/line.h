/* The line integral. On a line through one sample point the sum is
 *     S(t) = sum_i sign_i exp(exponent_i + slope_i t),   t standard normal,
 * so its tail, density and partial expectations are closed forms in the roots of S(t) = x.
 * The roots are those of gap(t) = log(positive part) - log(negative part), with x counted
 * on the proper side. LANES lines are solved at once. */
#include "affine.h"

/* Columns of a block's sums. Per-term partial expectations and density shares follow. */
enum { LINE_LOG_SCALE, LINE_TAIL, LINE_DENSITY, LINE_COLUMNS };

typedef struct {
    ptrdiff_t n_positive, n_terms;  /* positive terms come first */
    ptrdiff_t n_rivals;             /* further rows: the partition of unity is 1 / sum exp(row) */
    ptrdiff_t dimension, n_points, n_thresholds;
    const double *points;           /* (dimension, n_points) */
    const double *loadings;         /* (n_terms + n_rivals, dimension) */
    const double *base, *slope;     /* per row; exponent = base + loadings . point */
    const double *log_weight;       /* per point */
    ptrdiff_t n_rules;
    const double *rules;            /* optional (n_rules, n_points): further weights, of any sign */
    const double *draws;            /* per point: a normal that places a draw beyond each root, for the partition */
    const double *thresholds;       /* rows of sign(x), log|x|, side (+1 upper), log unit of x */
    double start, reach;            /* first guess; all roots are sought in |t| < reach if reach > 0 */
    double accuracy;                /* relative, of one line's tail and density */
    int with_terms;
    double *scratch;                /* (n_terms + n_rivals + max(dimension, 2 n_terms)) * LANES */
    double *sums;                   /* (n_thresholds, blocks, n_rules, columns) */
    double *pointwise;              /* optional logs of tail and density, (n_thresholds, 2, n_points) */
} LineJob;

/* One part of the sum and its first two derivatives in t, over exp(top). */
typedef struct { double top[LANES], m0[LANES], m1[LANES], m2[LANES]; } Part;

/* gap and its derivative; each part's log-derivatives; positive part = mass * exp(top). */
typedef struct {
    double gap[LANES], rate[LANES], top[LANES], mass[LANES];
    double mean[2][LANES], spread[2][LANES];
} Gap;

/* A root adds count * P(outward * (Z - t) > 0) to the tail. 1 / |S'| = inverse * exp(-top). */
typedef struct { double t[LANES], count[LANES], outward[LANES], top[LANES], inverse[LANES]; } Root;

typedef struct { double scale[LANES], tail[LANES], density[LANES]; } Tally;

/* The largest slope in each part, and the range of its slopes. The threshold is a term of slope 0. */
typedef struct { double steepest[2], range[2]; } Slopes;

INLINE Slopes survey_slopes(const LineJob *job, const double *threshold)
{
    Slopes slopes;
    for (int s = 0; s < 2; s++) {
        int holds_x = threshold[0] != 0 && (threshold[0] > 0) == s;
        double lo = holds_x ? 0 : 1e100, hi = -lo;
        for (ptrdiff_t i = s ? job->n_positive : 0; i < (s ? job->n_terms : job->n_positive); i++) {
            lo = smaller(lo, job->slope[i]);
            hi = larger(hi, job->slope[i]);
        }
        slopes.steepest[s] = hi;
        slopes.range[s] = larger(hi - lo, 1e-100);
    }
    return slopes;
}

INLINE void sum_part(const double *restrict exponent, const double *restrict slope, ptrdiff_t n,
                     const double *restrict t, Part *restrict part)
{
    EACH(l) { part->top[l] = LOG_ZERO; part->m0[l] = part->m1[l] = part->m2[l] = 0; }
    for (ptrdiff_t i = 0; i < n; i++)
        EACH(l) part->top[l] = larger(part->top[l], exponent[i * LANES + l] + slope[i] * t[l]);
    for (ptrdiff_t i = 0; i < n; i++) {
        double a = slope[i];
        EACH(l) {
            double y = quick_exp(exponent[i * LANES + l] + a * t[l] - part->top[l]);
            part->m0[l] += y;
            part->m1[l] += a * y;
            part->m2[l] += a * a * y;
        }
    }
}

INLINE void sum_parts(const LineJob *job, const double *t, Part *parts)
{
    for (int s = 0; s < 2; s++) {
        ptrdiff_t first = s ? job->n_positive : 0, end = s ? job->n_terms : job->n_positive;
        sum_part(job->scratch + first * LANES, job->slope + first, end - first, t, parts + s);
    }
}

INLINE void measure_gap(const Part *restrict parts, const double *threshold, Gap *restrict g)
{
    int with_x = threshold[0] > 0, other = !with_x;
    double log_x = larger(threshold[1], LOG_ZERO), top[2][LANES], mass[2][LANES], inverse[2][LANES];
    const Part *restrict a = parts + with_x, *restrict b = parts + other;
    EACH(l) {
        double excess = a->top[l] - log_x, minor = quick_exp(-fabs(excess));
        double factor = excess > 0 ? 1.0 : minor;
        double total = a->m0[l] * factor + (excess > 0 ? minor : 1.0);
        top[with_x][l] = larger(a->top[l], log_x);
        mass[with_x][l] = total;
        inverse[with_x][l] = factor / total;
    }
    EACH(l) {
        top[other][l] = b->top[l];
        mass[other][l] = larger(b->m0[l], 1.0);
        inverse[other][l] = 1 / mass[other][l];
    }
    for (int s = 0; s < 2; s++)
        EACH(l) {
            double mean = parts[s].m1[l] * inverse[s][l];
            g->mean[s][l] = mean;
            g->spread[s][l] = larger(parts[s].m2[l] * inverse[s][l] - mean * mean, 0.0);
        }
    EACH(l) {
        g->gap[l] = (top[0][l] - top[1][l]) + quick_log(mass[0][l] / mass[1][l]);
        g->rate[l] = g->mean[0][l] - g->mean[1][l];
        g->top[l] = top[0][l];
        g->mass[l] = mass[0][l];
    }
}

/* Halley's method inside a bracket. On entry and on exit, parts holds the sum at t.
 * The last step needs no evaluation: the third derivative of a part's log is at most its
 * second times its range of slopes, which bounds what the step leaves out. */
INLINE void find_only_root(const LineJob *job, const double *threshold, double steepest,
                           double *restrict t, Part *parts, Root *restrict root)
{
    const double farthest = 1e12;
    double lo[LANES], hi[LANES], step[LANES], next[LANES], open[LANES];
    double tolerance = 0.3 * job->accuracy, side = threshold[2];
    Slopes slopes = survey_slopes(job, threshold);
    double range = larger(slopes.range[0], slopes.range[1]);
    Gap g;
    EACH(l) { lo[l] = -farthest; hi[l] = farthest; }
    for (int iteration = 0;; iteration++) {
        /* Late in the iteration every other step bisects, which breaks any cycle. */
        double trust = iteration < 10 || iteration % 2 ? 1.0 : 0.0;
        measure_gap(parts, threshold, &g);
        EACH(l) {
            double inverse = 1 / larger(g.rate[l], 1e-100), newton = -g.gap[l] * inverse;
            double bend = (g.spread[0][l] - g.spread[1][l]) * inverse;
            double s = newton / clip(1 + 0.5 * newton * bend, 0.5, 2.0), length = smaller(fabs(s), 1e20);
            double below = g.gap[l] < 0 ? t[l] : lo[l], above = g.gap[l] < 0 ? hi[l] : t[l];
            double limit = 30 / steepest + 8 * fabs(t[l]), guess = t[l] + clip(s, -limit, limit);
            double middle = clip(0.5 * (below + above), t[l] - limit, t[l] + limit);
            double third = range * (g.spread[0][l] + g.spread[1][l]) * inverse + smaller(bend * bend, 1e100);
            double left_out = length * length * third * (1 + length * (1 + fabs(t[l]) + steepest));
            double size = (length * range < 0.5) & (length < limit) ? left_out : 1.0;
            double inside = (guess > below) & (guess < above) ? trust : 0.0;
            open[l] = (size > tolerance) & (above - below > 1e-15 * fabs(t[l])) ? 1.0 : 0.0;
            step[l] = size > tolerance ? 0.0 : s;
            next[l] = open[l] > 0 ? (inside > 0 ? guess : middle) : t[l];
            lo[l] = below;
            hi[l] = above;
        }
        if (lane_max(open) == 0 || iteration == 300) break;
        EACH(l) t[l] = next[l];
        sum_parts(job, t, parts);
    }
    EACH(l) {
        double s = step[l], rate = g.rate[l] + s * (g.spread[0][l] - g.spread[1][l]);
        root->t[l] = t[l] + s;
        root->count[l] = 1;
        root->outward[l] = side;
        root->top[l] = g.top[l] + s * (g.mean[0][l] + 0.5 * s * g.spread[0][l]);
        root->inverse[l] = 1 / (g.mass[l] * larger(rate, 1e-100));
    }
}

/* This component's share of the partition of unity at t, as a logarithm. */
INLINE void log_share(const LineJob *job, const double *restrict t, double *restrict out)
{
    Part rivals;
    sum_part(job->scratch + job->n_terms * LANES, job->slope + job->n_terms, job->n_rivals, t, &rivals);
    EACH(l) out[l] = -rivals.top[l] - quick_log(rivals.m0[l]);
}

/* Add one root per lane to the tally. A partition of unity is not constant along the line,
 * so the tail takes its share at one draw from beyond the root. */
INLINE void add_root(const LineJob *job, const Root *restrict root, ptrdiff_t first, double unit,
                     int is_first, Tally *restrict tally)
{
    double exponent[LANES], factor[LANES], tail[LANES], density[LANES], keep[LANES];
    double draw[LANES], at_root[LANES], at_draw[LANES];
    ptrdiff_t n = job->n_terms;
    EACH(l) {
        double r = root->outward[l] * root->t[l];
        exponent[l] = normal_tail_exponent(r);
        factor[l] = normal_tail_factor(r);
        at_root[l] = at_draw[l] = 0;
        draw[l] = root->t[l];
    }
    if (job->n_rivals) {
        const double *restrict normal = job->draws + first;
        EACH(l) draw[l] = exponent[l] + normal_tail_exponent(normal[l])
                        + quick_log(factor[l] * normal_tail_factor(normal[l]));
        EACH(l) draw[l] = root->outward[l] * probit_of_log_tail(draw[l]);
        log_share(job, root->t, at_root);
        log_share(job, draw, at_draw);
    }
    EACH(l) {
        double own = exponent[l] + larger(at_root[l], at_draw[l]), r = root->t[l];
        double scale = larger(tally->scale[l], root->count[l] != 0 ? own : LOG_ZERO);
        double log_density = at_root[l] - 0.5 * r * r - LOG_SQRT_2PI - scale + (unit - root->top[l]);
        keep[l] = tally->scale[l] - scale;
        tally->scale[l] = scale;
        tail[l] = root->count[l] * factor[l] * quick_exp(smaller(exponent[l] + at_draw[l] - scale, 0.0));
        density[l] = fabs(root->count[l]) * root->inverse[l] * quick_exp(smaller(log_density, 400.0));
    }
    if (is_first) EACH(l) keep[l] = 0;
    else EACH(l) keep[l] = quick_exp(keep[l]);
    EACH(l) {
        tally->tail[l] = tally->tail[l] * keep[l] + tail[l];
        tally->density[l] = tally->density[l] * keep[l] + density[l];
    }
    if (!job->with_terms) return;
    /* E[exp(a t); t > r] = exp(a^2 / 2) P(Z > r - a). With a partition this closed form, at the
     * root's share, is a control variate, and the draw supplies the change of share. */
    double *restrict partial = job->scratch + (n + job->n_rivals) * LANES, *restrict share = partial + n * LANES;
    double change[LANES];
    EACH(l) {
        double before = quick_exp(smaller(exponent[l] + at_root[l] - tally->scale[l], 0.0));
        change[l] = job->n_rivals ? tail[l] - root->count[l] * factor[l] * before : 0.0;
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        const double *restrict e = job->scratch + i * LANES;
        double a = job->slope[i], *restrict p = partial + i * LANES, *restrict s = share + i * LANES;
        EACH(l) {
            double r = root->outward[l] * (root->t[l] - a);
            double log_size = e[l] - unit + 0.5 * a * a + normal_tail_exponent(r) + at_root[l] - tally->scale[l];
            p[l] = p[l] * keep[l] + root->count[l] * normal_tail_factor(r) * quick_exp(smaller(log_size, 600.0));
            s[l] = s[l] * keep[l] + density[l] * quick_exp(smaller(e[l] - unit + a * root->t[l], 200.0));
        }
        if (job->n_rivals) EACH(l) p[l] += change[l] * quick_exp(smaller(e[l] - unit + a * draw[l], 600.0));
    }
}

/* The first s > 0 with height + rate s - bend s^2 / 2 = 0. */
INLINE double first_zero(double height, double rate, double bend)
{
    double root = sqrt(rate * rate + 2 * bend * height);
    return rate < 0 ? 2 * height / (root - rate) : (root + rate) / bend;
}

/* March across |t| < reach in steps that cannot pass a root. The log of the larger part is
 * convex, so it stays above its tangent. The log of the smaller part has a slope below its
 * steepest term's, and a curvature below range^2 / 4 that grows at most as exp(range * s).
 * The tail is 1 or 0 at t = 0, corrected by the mass outward of each root.
 * Returns 0 if the march did not finish. */
INLINE int add_all_roots(const LineJob *job, const double *threshold, ptrdiff_t first, Tally *restrict tally)
{
    double t[LANES], sign[LANES], at_origin[LANES], open[LANES], found[LANES];
    double side = threshold[2], reach = job->reach;
    Slopes slopes = survey_slopes(job, threshold);
    const double *steepest = slopes.steepest, *range = slopes.range;
    Part parts[2];
    Gap g;
    Root root;
    EACH(l) t[l] = -reach;
    for (int iteration = 0; iteration < 100000; iteration++) {
        sum_parts(job, t, parts);
        measure_gap(parts, threshold, &g);
        if (iteration == 0) EACH(l) at_origin[l] = sign[l] = g.gap[l] > 0 ? 1.0 : -1.0;
        EACH(l) {
            int up = sign[l] > 0;
            double height = clip(sign[l] * g.gap[l], 0.0, 1e100), rate = sign[l] * g.rate[l];
            double width = up ? range[1] : range[0], spread = up ? g.spread[1][l] : g.spread[0][l];
            double closing = up ? steepest[1] - g.mean[0][l] : steepest[0] - g.mean[1][l];
            double global = first_zero(height, rate, 0.25 * width * width);
            double local = smaller(first_zero(height, rate, 2.72 * spread + 1e-15 * width * width), 1 / width);
            double linear = closing > 0 ? height / closing : 2 * reach;
            double s = larger(larger(global, local), linear), tiny = 1e-13 * (1 + fabs(t[l]));
            double bend = g.spread[0][l] + g.spread[1][l];
            /* Close enough for one Newton step to land on the root within rounding. */
            int hit = (rate < 0) & (t[l] < reach) & (height * bend <= 1e-11 * rate * rate)
                    & (height * (range[0] + range[1]) <= -1e-7 * rate);
            double newton = hit ? -height / rate : 0.0, r = t[l] + newton;
            double outward = r < 0 ? -1.0 : 1.0;
            root.t[l] = r;
            root.outward[l] = outward;
            root.count[l] = hit ? -sign[l] * side * outward : 0.0;
            root.top[l] = g.top[l] + newton * g.mean[0][l];
            root.inverse[l] = 1 / (g.mass[l] * larger(-rate, 1e-100));
            found[l] = hit ? 1.0 : 0.0;
            sign[l] = hit ? -sign[l] : sign[l];
            at_origin[l] = hit & (r < 0) ? sign[l] : at_origin[l];
            t[l] = smaller(hit ? r + tiny : t[l] + larger(s, tiny), reach);
            open[l] = t[l] < reach ? 1.0 : 0.0;
        }
        if (lane_max(found) > 0) add_root(job, &root, first, threshold[3], 0, tally);
        if (lane_max(open) > 0) continue;
        EACH(l) {  /* the whole line, as a root far to the left */
            root.t[l] = -100;
            root.outward[l] = 1;
            root.count[l] = at_origin[l] == side ? 1.0 : 0.0;
            root.top[l] = threshold[3];
            root.inverse[l] = 0;
        }
        if (lane_max(root.count) > 0) add_root(job, &root, first, threshold[3], 0, tally);
        return 1;
    }
    return 0;
}

INLINE double weighted_sum(const double *restrict weight, const double *restrict value)
{
    double product[LANES];
    EACH(l) product[l] = weight[l] * value[l];
    return lane_sum(product);
}

INLINE void line_integrals(const LineJob *job)
{
    ptrdiff_t n = job->n_terms, rows = n + job->n_rivals, blocks = job->n_points / LANES;
    ptrdiff_t extra = job->with_terms ? 2 * n : 0;
    double steepest = 1e-100, *per_term = job->scratch + rows * LANES;
    for (ptrdiff_t i = 0; i < n; i++) steepest = larger(steepest, fabs(job->slope[i]));
    for (ptrdiff_t block = 0; block < blocks; block++) {
        ptrdiff_t first = block * LANES;
        double t[LANES], weight[LANES], common[LANES];
        Part parts[2];
        for (ptrdiff_t j = 0; j < job->dimension; j++)
            memcpy(per_term + j * LANES, job->points + j * job->n_points + first, sizeof t);
        affine_map(job->base, job->loadings, rows, job->dimension, per_term, job->scratch);
        EACH(l) t[l] = job->start;
        if (job->reach == 0) sum_parts(job, t, parts);
        for (ptrdiff_t k = 0; k < job->n_thresholds; k++) {
            const double *threshold = job->thresholds + 4 * k;
            double *out = job->sums + (k * blocks + block) * job->n_rules * (LINE_COLUMNS + extra);
            int finished = 1;
            Tally tally;
            EACH(l) { tally.scale[l] = LOG_ZERO; tally.tail[l] = tally.density[l] = 0; }
            memset(per_term, 0, (size_t)extra * LANES * sizeof(double));
            if (job->reach == 0) {
                Root root;
                find_only_root(job, threshold, steepest, t, parts, &root);
                add_root(job, &root, first, threshold[3], 1, &tally);
            } else {
                finished = add_all_roots(job, threshold, first, &tally);
            }
            EACH(l) weight[l] = tally.scale[l] + job->log_weight[first + l];
            for (int j = 0; j < 2 && job->pointwise; j++) {
                const double *restrict value = j ? tally.density : tally.tail;
                double *restrict logs = job->pointwise + (2 * k + j) * job->n_points + first;
                EACH(l) logs[l] = value[l] > 0 ? weight[l] + full_log(value[l]) : LOG_ZERO;
            }
            double scale = lane_max(weight);
            EACH(l) common[l] = weight[l] = quick_exp(weight[l] - scale);
            for (ptrdiff_t r = 0; r < job->n_rules; r++, out += LINE_COLUMNS + extra) {
                if (job->rules) EACH(l) weight[l] = common[l] * job->rules[r * job->n_points + first + l];
                out[LINE_LOG_SCALE] = scale;
                out[LINE_TAIL] = finished ? weighted_sum(weight, tally.tail) : NAN;
                out[LINE_DENSITY] = weighted_sum(weight, tally.density);
                for (ptrdiff_t i = 0; i < extra; i++)
                    out[LINE_COLUMNS + i] = weighted_sum(weight, per_term + i * LANES);
            }
        }
    }
}
