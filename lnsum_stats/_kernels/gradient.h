/* The columns of a Derivatives question (derivatives.py) on parallel lines, as closed forms at the roots of S(t) = x.
 *
 * A root r adds w(r) W(r) / |S'(r)| to E[W delta(S - x)], where w is the normal density times the line's share of a
 * partition of unity. As x moves, r moves at 1 / S', so each derivative in x multiplies that by a polynomial in the
 * slope of log W. */
#pragma once
#include "root.h"

/* Of a row's logarithm in the unit of the sum, and of a root's speed: no product of these overflows. */
#define LARGEST_LOG_ROW 150.0
#define FASTEST_ROOT 1e40

typedef struct {
    ptrdiff_t n_positive, n_terms, n_rivals;  /* as in a LineJob */
    ptrdiff_t n_rows;                         /* of the question: the constant, the terms, the others */
    ptrdiff_t dimension, n_points, n_thresholds, n_rules, n_columns;
    const double *points, *log_weight, *rules, *loadings, *base, *slope, *thresholds;
    const double *level, *sigma, *rate;       /* per row of the question; the last is the slope of its X */
    const double *term_level, *others;
    double start, reach, accuracy;
    int order, pairs;
    double *scratch;                          /* of derivative_scratch() zeros */
    double *scale;                            /* (n_thresholds, blocks) logs, LOG_ZERO on entry */
    double *sums;                             /* (n_thresholds, blocks, n_rules, n_columns) over their exps, from 0 */
} DerivativeJob;

/* One block of lines at one threshold. */
typedef struct {
    double *exponent, *point;
    double *x, *sizes;    /* per row of the question: X at t = 0, and W at a root */
    double *in, *out;     /* as many rows, for products of matrices */
    double *turned;       /* LANES rows of `sizes`, transposed */
    const double *log_weight, *rules, *threshold;
    double *scale, *sums;
    Terms terms[3];       /* positive, negative, and the rivals of the partition */
} Bundle;

/* What the columns share at one root per lane. */
typedef struct {
    double log_weight[LANES];              /* with the share at the root, over the block's scale */
    double draw[LANES], change[LANES];     /* a point beyond the root, and what its share adds to the tail */
    double rate[LANES], bend[LANES];       /* two derivatives of log w */
} Crossing;

INLINE ptrdiff_t derivative_scratch(const DerivativeJob *job)
{
    ptrdiff_t rows = job->n_terms + job->n_rivals;
    return (2 * rows + 4 * job->n_rows + job->dimension + 1 + job->pairs * LANES) * LANES + rows * MOMENTS;
}

INLINE void deposit(const DerivativeJob *job, const Bundle *bundle, ptrdiff_t column, const double *restrict value)
{
    for (ptrdiff_t r = 0; r < job->n_rules; r++) {
        double product[LANES];
        EACH(l) product[l] = bundle->rules[r * job->n_points + l] * value[l];
        bundle->sums[r * job->n_columns + column] += lane_sum(product);
    }
}

/* Adds the tail beyond the root, and raises the block's scale if need be. */
INLINE void cross(const DerivativeJob *job, const Bundle *bundle, const Root *restrict root, Crossing *restrict c)
{
    double exponent[LANES], factor[LANES], at_root[LANES], at_draw[LANES], tail[LANES];
    EACH(l) {
        exponent[l] = normal_tail_exponent(root->outward[l] * root->t[l]);
        factor[l] = normal_tail_factor(root->outward[l] * root->t[l]);
        at_root[l] = at_draw[l] = bundle->log_weight[l];
        c->draw[l] = root->t[l];
        c->rate[l] = -root->t[l];
        c->bend[l] = -1;
    }
    if (job->n_rivals) {
        const double *restrict normal = bundle->point;
        Part part;
        EACH(l) c->draw[l] = root->outward[l] * probit_of_log_tail(
            exponent[l] + normal_tail_exponent(normal[l]) + quick_log(factor[l] * normal_tail_factor(normal[l])));
        sum_part(bundle->terms + 2, 1, c->draw, &part);
        EACH(l) at_draw[l] -= part.top[l] + quick_log(part.moment[0][l]);
        sum_part(bundle->terms + 2, 3, root->t, &part);
        EACH(l) {
            double mean = part.moment[1][l] / part.moment[0][l];
            at_root[l] -= part.top[l] + quick_log(part.moment[0][l]);
            c->rate[l] -= mean;
            c->bend[l] -= 2 * part.moment[2][l] / part.moment[0][l] - mean * mean;
        }
    }
    EACH(l) tail[l] = root->count[l] != 0 ? exponent[l] + larger(at_root[l], at_draw[l]) : LOG_ZERO;
    double before = *bundle->scale, scale = *bundle->scale = larger(before, lane_max(tail)), keep = exp(before - scale);
    for (ptrdiff_t j = 0; j < job->n_rules * job->n_columns && before > LOG_ZERO; j++) bundle->sums[j] *= keep;
    EACH(l) {
        double mass = root->count[l] * factor[l];
        c->log_weight[l] = at_root[l] - scale;
        tail[l] = mass * quick_exp(smaller(exponent[l] + at_draw[l] - scale, 0.0));
        c->change[l] = tail[l] - mass * quick_exp(smaller(exponent[l] + at_root[l] - scale, 0.0));
    }
    deposit(job, bundle, 0, tail);
}

/* E[exp(a t); t > r] = exp(a^2 / 2) P(Z > r - a), and its derivative in a gives E[t exp(a t); t > r].
 * With a partition these are control variates, and the draw supplies the change of share. */
INLINE void add_tail_columns(const DerivativeJob *job, const Bundle *bundle, const Root *restrict root,
                             const Crossing *restrict c)
{
    for (ptrdiff_t k = 0; k < job->n_rows; k++) {
        const double *restrict x = bundle->x + k * LANES;
        double a = job->rate[k], level = job->level[k] - bundle->threshold[3], plain[LANES], scored[LANES];
        double over_sigma = 1 / job->sigma[k];
        EACH(l) {
            double r = root->outward[l] * (root->t[l] - a), log_size = level + x[l] + 0.5 * a * a + c->log_weight[l];
            double flux = root->count[l] * quick_exp(smaller(log_size - 0.5 * r * r - LOG_SQRT_2PI, 600.0));
            double beyond = flux * mills(fabs(r));
            plain[l] = r > 0 ? beyond : root->count[l] * quick_exp(smaller(log_size, 600.0)) - beyond;
            scored[l] = (plain[l] * (x[l] + a * a) + root->outward[l] * a * flux) * over_sigma;
        }
        if (job->n_rivals)
            EACH(l) {
                double at_draw = x[l] + a * c->draw[l];
                double size = c->change[l] * quick_exp(smaller(level + at_draw, 600.0));
                plain[l] += size;
                scored[l] += size * at_draw * over_sigma;
            }
        deposit(job, bundle, 1 + k, plain);
        deposit(job, bundle, 1 + job->n_rows + k, scored);
    }
}

/* The coefficients of the polynomial in the slope of log W, times the line's density. */
INLINE void root_polynomial(const DerivativeJob *job, const Bundle *bundle, const Root *restrict root,
                            const Crossing *restrict c, double (*restrict p)[LANES])
{
    double unit = bundle->threshold[3], rise[3][LANES] = {{0}};
    EACH(l) {
        double log_density = c->log_weight[l] - 0.5 * root->t[l] * root->t[l] - LOG_SQRT_2PI + unit - root->top[l];
        p[0][l] = fabs(root->count[l]) * smaller(root->inverse[l] * quick_exp(smaller(log_density, 400.0)), 1e80);
        p[1][l] = p[2][l] = 0;
    }
    if (job->order == 1) return;
    for (ptrdiff_t i = 0; i < job->n_terms; i++) {
        const double *restrict e = bundle->exponent + i * LANES;
        double a = job->slope[i], signed_a = i < job->n_positive ? a : -a;
        EACH(l) {
            double rate = signed_a * quick_exp(smaller(e[l] - unit + a * root->t[l], LARGEST_LOG_ROW));
            rise[0][l] += rate;
            rise[1][l] += rate * a;
            rise[2][l] += rate * a * a;
        }
    }
    int is_first = job->order == 2;
    EACH(l) {
        double speed = fabs(rise[0][l]) * FASTEST_ROOT > 1 ? 1 / rise[0][l] : 0.0;
        double second = rise[1][l] * speed, third = rise[2][l] * speed, lag = c->rate[l] - second;
        double once = p[0][l] * speed, twice = once * speed;
        p[0][l] = is_first ? once * lag : twice * (lag * (lag - second) + c->bend[l] - third + second * second);
        p[1][l] = is_first ? once : twice * (2 * lag - second);
        p[2][l] = is_first ? 0.0 : twice;
    }
}

/* A size times the coefficient of b^m in the polynomial at a + b. */
INLINE void times_coefficient(double (*restrict p)[LANES], int m, double a, const double *size, double *out)
{
    if (m == 0) EACH(l) out[l] = size[l] * (p[0][l] + a * (p[1][l] + a * p[2][l]));
    else if (m == 1) EACH(l) out[l] = size[l] * (p[1][l] + 2 * a * p[2][l]);
    else EACH(l) out[l] = size[l] * p[2][l];
}

INLINE double power_of(double a, int m) { return m == 0 ? 1 : m == 1 ? a : a * a; }

INLINE void size_at_root(double level, double a, const double *restrict x, const Root *restrict root,
                         double *restrict size)
{
    EACH(l) size[l] = quick_exp(clip(level + (x[l] + a * root->t[l]), -LARGEST_LOG_ROW, LARGEST_LOG_ROW));
}

INLINE void add_density_columns(const DerivativeJob *job, const Bundle *bundle, const Root *restrict root,
                                double (*restrict p)[LANES])
{
    for (ptrdiff_t k = 0; k < job->n_rows; k++) {
        const double *restrict size = bundle->sizes + k * LANES, *restrict x = bundle->x + k * LANES;
        double a = job->rate[k], over_sigma = 1 / job->sigma[k], plain[LANES], scored[LANES];
        times_coefficient(p, 0, a, size, plain);
        /* W X is the derivative of W exp(e X) in e, which moves the slope as well. */
        times_coefficient(p, 1, a, size, scored);
        EACH(l) scored[l] = (plain[l] * (x[l] + a * root->t[l]) + a * scored[l]) * over_sigma;
        deposit(job, bundle, 1 + k, plain);
        deposit(job, bundle, 1 + job->n_rows + k, scored);
    }
}

/* For each power of the second row's slope, the sum over the lanes is a product of two matrices. */
INLINE void add_pair_columns(const DerivativeJob *job, const Bundle *bundle, double (*restrict p)[LANES])
{
    for (ptrdiff_t first = 0; first < job->n_rows; first += LANES) {
        ptrdiff_t rows = job->n_rows - first, width = rows < LANES ? rows : LANES;
        const double *sizes = bundle->sizes + first * LANES, *rate = job->rate + first;
        for (ptrdiff_t j = 0; j < width; j++) EACH(l) bundle->turned[l * LANES + j] = sizes[j * LANES + l];
        for (ptrdiff_t r = 0; r < job->n_rules; r++)
            for (int m = 0; m < job->order; m++) {
                double powers[LANES];
                for (ptrdiff_t j = 0; j < width; j++) powers[j] = power_of(rate[j], m);
                for (ptrdiff_t k = 0; k < rows; k++) {
                    double *restrict in = bundle->in + k * LANES;
                    times_coefficient(p, m, rate[k], sizes + k * LANES, in);
                    EACH(l) in[l] *= bundle->rules[r * job->n_points + l];
                }
                affine_map(NULL, bundle->in, rows, LANES, (int)width, bundle->turned, bundle->out);
                for (ptrdiff_t k = 0, row = first; k < rows; k++, row++) {
                    double *restrict sums = bundle->sums + r * job->n_columns + 1 + row * (row + 1) / 2 + first;
                    for (ptrdiff_t j = 0; j < (k < width ? k + 1 : width); j++)
                        sums[j] += powers[j] * bundle->out[k * LANES + j];
                }
            }
    }
}

INLINE void add_columns(const DerivativeJob *job, const Bundle *bundle, const Root *restrict root)
{
    Crossing crossing;
    double p[3][LANES];
    cross(job, bundle, root, &crossing);
    for (ptrdiff_t k = 0; k < job->n_rows && job->order; k++)
        size_at_root(job->level[k] - bundle->threshold[3], job->rate[k], bundle->x + k * LANES, root,
                     bundle->sizes + k * LANES);
    if (job->order == 0) add_tail_columns(job, bundle, root, &crossing);
    else {
        root_polynomial(job, bundle, root, &crossing, p);
        if (job->pairs) add_pair_columns(job, bundle, p);
        else add_density_columns(job, bundle, root, p);
    }
}

/* The next roots of lines that may have several, and after the last the whole line, as a root far to the left.
 * Returns whether that was it. */
INLINE int next_roots(const DerivativeJob *job, const Bundle *bundle, int step, March *restrict m, Root *restrict root)
{
    if (step == 0 || lane_max(m->open) > 0) {
        march_on(bundle->terms, bundle->threshold, job->reach, step == 0, m, root);
        return 0;
    }
    EACH(l) {
        root->t[l] = -100;
        root->outward[l] = 1;
        root->count[l] = m->found[l] = m->at_origin[l] == bundle->threshold[2] ? 1.0 : 0.0;
        root->top[l] = bundle->threshold[3];
        root->inverse[l] = 0;
    }
    return 1;
}

/* On monotone lines, `parts` holds the sum at t. */
INLINE void add_lines(const DerivativeJob *job, const Bundle *bundle, double *t, Part *parts)
{
    March march;
    Root root;
    for (int step = 0; step < 100000; step++) {
        int is_last = 1;
        if (job->reach == 0) find_only_root(bundle->terms, bundle->threshold, job->accuracy, t, parts, &root);
        else is_last = next_roots(job, bundle, step, &march, &root);
        if (job->reach == 0 || lane_max(march.found) > 0) add_columns(job, bundle, &root);
        if (is_last) return;
    }
    for (ptrdiff_t j = 0; j < job->n_rules * job->n_columns; j++) bundle->sums[j] = NAN;
}

INLINE void line_derivatives(const DerivativeJob *job)
{
    ptrdiff_t n = job->n_terms, rows = n + job->n_rivals, blocks = job->n_points / LANES, skipped = job->n_rivals > 0;
    ptrdiff_t starts[4] = {0, job->n_positive, n, rows};
    Bundle bundle;
    bundle.exponent = job->scratch;
    bundle.x = bundle.exponent + rows * LANES;
    bundle.sizes = bundle.x + job->n_rows * LANES;
    bundle.in = bundle.sizes + job->n_rows * LANES;
    bundle.out = bundle.in + job->n_rows * LANES;
    bundle.turned = bundle.out + job->n_rows * LANES;
    bundle.point = bundle.turned + job->pairs * LANES * LANES;
    double *values = bundle.point + (job->dimension + 1) * LANES, *powers = values + rows * LANES;
    for (int s = 0; s < 3; s++)
        bundle.terms[s] = make_terms(starts[s + 1] - starts[s], bundle.exponent + starts[s] * LANES,
                                     job->slope + starts[s], powers + starts[s] * MOMENTS, values);
    for (ptrdiff_t index = 0; index < blocks; index++) {
        double t[LANES], *x = bundle.x + LANES;
        Part parts[2];
        for (ptrdiff_t j = 0; j < skipped + job->dimension; j++)
            memcpy(bundle.point + j * LANES, job->points + j * job->n_points + index * LANES, LANES * sizeof(double));
        affine_map(job->base, job->loadings, rows, job->dimension, LANES, bundle.point + skipped * LANES,
                   bundle.exponent);
        for (ptrdiff_t i = 0; i < n; i++)
            EACH(l) x[i * LANES + l] = bundle.exponent[i * LANES + l] - job->term_level[i];
        affine_map(NULL, job->others, job->n_rows - n - 1, n, LANES, x, x + n * LANES);
        bundle.log_weight = job->log_weight + index * LANES;
        bundle.rules = job->rules + index * LANES;
        EACH(l) t[l] = job->start;
        if (job->reach == 0) sum_parts(bundle.terms, MOMENTS, t, parts);
        for (ptrdiff_t k = 0; k < job->n_thresholds; k++) {
            bundle.threshold = job->thresholds + 4 * k;
            bundle.scale = job->scale + k * blocks + index;
            bundle.sums = job->sums + (k * blocks + index) * job->n_rules * job->n_columns;
            add_lines(job, &bundle, t, parts);
        }
    }
}

DISPATCH(line_derivatives, DerivativeJob)
