/* The line integral. The tail, density and partial expectations of the sum S(t) on a line
 * are closed forms in the roots of S(t) = x. */
#pragma once
#include "line_law.h"
#include "root.h"
#include "sobol.h"

/* What a block sums after its log scale and the tail: see Quantity in base.py. */
enum { TAIL, DENSITY, EXCESS, PARTIALS, SHARES };
enum { ONLY_ROOT, A_ROOT, WHOLE_LINE };

/* A mean this far above the unit costs three digits when it cancels. */
#define LOG_CANCELLING 7.0
/* Its square over 12 is the error of the trapezoid rule, and a few roundings over it that of a difference. */
#define STRIP_RATIO 5e-5

typedef struct {
    ptrdiff_t n_positive, n_terms;  /* positive terms come first */
    ptrdiff_t n_rivals;             /* further rows: the partition of unity is 1 / sum exp(row) */
    ptrdiff_t dimension, n_axes, n_points, n_thresholds;
    const Sobol *sobol;             /* the source of the points, or NULL if they are given */
    const double *points;           /* (n_axes, n_points): a partition has the first, and the lines the last */
    const double *loadings;         /* (n_terms + n_rivals, dimension) */
    const double *base, *slope;     /* per row; exponent = base + loadings . point */
    const double *log_weight;       /* per point; optional beside that of Sobol points */
    ptrdiff_t n_rules;
    const double *rules;            /* optional (n_rules, n_points): further weights, of any sign */
    const double *thresholds;       /* rows of sign(x), log|x|, side (+1 upper), log unit of x */
    double start, reach;            /* first guess; all roots are sought in |t| < reach if reach > 0 */
    double accuracy;                /* relative, of one line's tail and density */
    int quantity;
    double *scratch;                /* of line_scratch() values */
    double *sums;                   /* (n_thresholds, blocks, n_rules, columns) */
    double *pointwise;              /* optional logs of the columns, (n_thresholds, columns - 1, n_points) */
    const double *scale;            /* optional, per point: it multiplies a standard t, `reach`, and Sobol points */
    const StudentLaw *student;      /* that variable's law, or NULL for the normal, which alone may have rivals */
    int stops_at_zero;              /* whether a tail that holds S = 0 ends there. For TAIL and DENSITY. */
} LineJob;

typedef struct { double scale[LANES], tail[LANES], density[LANES]; } Tally;

/* The scratch space, divided up. */
typedef struct {
    double *exponent, *point, *per_term, *middle;
    Terms terms[3];  /* positive, negative, and the rivals of the partition */
    Spread spread;
} Block;

INLINE int has_partials(const LineJob *job) { return job->quantity == EXCESS || job->quantity == PARTIALS; }
INLINE ptrdiff_t term_rows(const LineJob *job) { return job->quantity >= EXCESS ? job->n_terms : 0; }
INLINE ptrdiff_t line_columns(const LineJob *job)
{
    return 2 + (job->quantity > EXCESS ? job->n_terms : job->quantity != TAIL);
}

INLINE ptrdiff_t line_scratch(const LineJob *job)
{
    ptrdiff_t rows = job->n_terms + job->n_rivals;
    return (2 * rows + job->n_axes + 1 + term_rows(job)) * LANES + rows * (MOMENTS + 1);
}

INLINE Block divide_scratch(const LineJob *job)
{
    ptrdiff_t rows = job->n_terms + job->n_rivals, starts[4] = {0, job->n_positive, job->n_terms, rows};
    Block block;
    EACH(l) { block.spread.scale[l] = block.spread.inverse[l] = 1; block.spread.log_weight[l] = 0; }
    block.exponent = job->scratch + (-(uintptr_t)job->scratch & 63) / sizeof(double);  /* on a cache line */
    double *values = block.exponent + rows * LANES;
    block.point = values + rows * LANES;
    block.per_term = block.point + job->n_axes * LANES;
    block.middle = block.per_term + term_rows(job) * LANES;
    for (int s = 0; s < 3; s++)
        block.terms[s] = make_terms(starts[s + 1] - starts[s], block.exponent + starts[s] * LANES,
                                    job->slope + starts[s], block.middle + rows + starts[s] * MOMENTS, values);
    /* An error in the limit-state function moves the root by that over the rate, and the tail by |t| times as much. */
    double least_rate = larger(smaller(block.terms[0].least, -block.terms[1].most), 0.0);
    int roughly = job->reach == 0 && 2 * ROUGH_EXP_ERROR * (fabs(job->start) + 2) < job->accuracy * least_rate;
    block.terms[0].roughly = block.terms[1].roughly = roughly;
    block.terms[2].roughly = 10 * ROUGH_EXP_ERROR < job->accuracy;
    return block;
}

/* This component's share of the partition of unity at t, as a logarithm. */
INLINE void log_share(const Terms *rivals, const double *restrict t, double *restrict out)
{
    Part part;
    sum_part(rivals, 1, t, &part);
    EACH(l) out[l] = -part.top[l] - quick_log(part.moment[0][l]);
}

/* One root's part of each term's partial expectation, from E[exp(a t); t > r] = exp(a^2 / 2) P(Z > r - a).
 * With a partition this closed form, at the root's share, is a control variate, and a draw adds the `change` of share.
 *
 * On lines with a scale, exp(a^2 / 2) has no bound, and would cancel between the roots. Only a tail on which the terms
 * are bounded has partial expectations then. So a term with a large mean, or with none, is integrated from each root
 * towards the end of the line at which it vanishes. */
INLINE void add_partials(const LineJob *job, const Block *block, const Root *restrict root,
                         const Spread *restrict spread, int role, double unit, const double *restrict log_share,
                         const double *restrict keep, const double *restrict change, const double *restrict draw)
{
    double largest_mean = job->student ? -INFINITY : job->scale ? LOG_CANCELLING : INFINITY;
    double r[LANES], log_size[LANES], count[LANES];
    for (ptrdiff_t i = 0; i < job->n_terms; i++) {
        const double *restrict e = block->exponent + i * LANES;
        double slope = job->slope[i], *restrict p = block->per_term + i * LANES;
        EACH(l) {
            double a = slope * spread->scale[l], t = root->t[l] * spread->inverse[l];
            double log_mean = e[l] - unit + 0.5 * a * a, at_root = e[l] - unit + t * (a - 0.5 * t) - LOG_SQRT_2PI;
            double turned = role == WHOLE_LINE ? 0.0 : a * root->outward[l] > 0 ? -1.0 : 1.0;
            double turn = log_mean > largest_mean ? turned : 1.0;
            r[l] = turn * root->outward[l] * (t - a);
            log_size[l] = smaller(log_share[l] + (r[l] > 0 ? at_root : log_mean), 600.0);
            count[l] = turn * root->count[l];
        }
        EACH(l) p[l] = p[l] * keep[l] + count[l] * normal_tail_factor(r[l]) * quick_exp(log_size[l]);
        if (job->n_rivals) EACH(l) p[l] += change[l] * quick_exp(smaller(e[l] - unit + slope * draw[l], 600.0));
    }
}

/* Add one root per lane to the tally. A partition of unity is not constant along the line,
 * so the tail takes its share at one draw from beyond the root. */
INLINE void add_normal_or_student(const LineJob *job, const Block *block, const Root *restrict root,
                                  const Spread *restrict spread, double unit, int role, Tally *restrict tally)
{
    double r[LANES], tail[LANES], density[LANES], keep[LANES], draw[LANES], at_root[LANES], at_draw[LANES];
    double change[LANES];
    Beyond law;
    EACH(l) {
        r[l] = root->outward[l] * root->t[l] * spread->inverse[l];
        at_root[l] = at_draw[l] = spread->log_weight[l];
    }
    if (role == WHOLE_LINE) EACH(l) r[l] = -100;
    if (job->student && !has_partials(job) && role != WHOLE_LINE) student_beyond(job->student, r, &law);
    else normal_beyond(r, &law);
    if (job->n_rivals) {
        const double *restrict normal = block->point;
        EACH(l) draw[l] = law.exponent[l] + normal_tail_exponent(normal[l])
                        + quick_log(law.factor[l] * normal_tail_factor(normal[l]));
        EACH(l) draw[l] = root->outward[l] * spread->scale[l] * probit_of_log_tail(draw[l]);
        log_share(block->terms + 2, root->t, at_root);
        log_share(block->terms + 2, draw, at_draw);
    }
    EACH(l) {
        double own = law.exponent[l] + larger(at_root[l], at_draw[l]);
        double scale = larger(tally->scale[l], root->count[l] != 0 ? own : LOG_ZERO);
        double log_density = at_root[l] + law.log_density[l] - scale + (unit - root->top[l]);
        keep[l] = tally->scale[l] - scale;
        tally->scale[l] = scale;
        tail[l] = root->count[l] * law.factor[l];
        density[l] = fabs(root->count[l]) * root->inverse[l] * spread->inverse[l]
            * quick_exp(smaller(log_density, 400.0));
    }
    if (role != ONLY_ROOT || job->n_rivals)
        EACH(l) tail[l] *= quick_exp(smaller(law.exponent[l] + at_draw[l] - tally->scale[l], 0.0));
    if (role == ONLY_ROOT) EACH(l) keep[l] = 0;
    else EACH(l) keep[l] = quick_exp(keep[l]);
    EACH(l) {
        tally->tail[l] = tally->tail[l] * keep[l] + tail[l];
        tally->density[l] = tally->density[l] * keep[l] + density[l];
    }
    if (job->quantity == SHARES)  /* in the unit of the root's own terms, since their size has no bound */
        EACH(l) density[l] = fabs(root->count[l]) * root->inverse[l] * spread->inverse[l]
            * quick_exp(smaller(at_root[l] + law.log_density[l] - tally->scale[l], 400.0));
    for (ptrdiff_t i = 0; i < job->n_terms && job->quantity == SHARES; i++) {
        const double *restrict e = block->exponent + i * LANES;
        double a = job->slope[i], *restrict s = block->per_term + i * LANES;
        EACH(l) s[l] = s[l] * keep[l] + density[l] * quick_exp(smaller(e[l] + a * root->t[l] - root->top[l], 200.0));
    }
    if (!has_partials(job)) return;
    EACH(l) at_root[l] -= tally->scale[l];
    if (job->n_rivals)
        EACH(l) change[l] = tail[l]
            - root->count[l] * law.factor[l] * quick_exp(smaller(law.exponent[l] + at_root[l], 0.0));
    add_partials(job, block, root, spread, role, unit, at_root, keep, change, draw);
}

/* Student's law has no closed form for partial expectations, so for those it is a mixture of normals. */
INLINE void add_root(const LineJob *job, const Block *block, const Root *restrict root, double unit, int role,
                     Tally *restrict tally)
{
    int is_mixture = job->student && has_partials(job);
    if (!is_mixture) add_normal_or_student(job, block, root, &block->spread, unit, role, tally);
    for (ptrdiff_t k = 0; is_mixture && k < job->student->n_nodes; k++) {
        Spread part;
        student_node(job->student, k, &block->spread, root->t, root->outward, job->reach == 0, &part);
        add_normal_or_student(job, block, root, &part, unit, role == WHOLE_LINE ? role : A_ROOT, tally);
    }
}

/* The tail is 1 or 0 at t = 0, corrected by the mass outward of each root. Returns 0 if the march did not finish. */
INLINE int add_all_roots(const LineJob *job, const Block *block, const double *threshold, Tally *restrict tally)
{
    March march;
    Root root;
    double reach = job->reach * lane_max(block->spread.scale);
    for (int iteration = 0, is_over = 0; iteration < 100000; iteration++) {
        if (is_over)
            EACH(l) {  /* the whole line, as a root far to the left */
                root.t[l] = -100 * block->spread.scale[l];
                root.outward[l] = 1;
                root.count[l] = march.found[l] = march.at_origin[l] == threshold[2] ? 1.0 : 0.0;
                root.top[l] = threshold[3];
                root.inverse[l] = 0;
            }
        else march_on(block->terms, threshold, reach, iteration == 0, &march, &root);
        if (lane_max(march.found) > 0) add_root(job, block, &root, threshold[3], is_over ? WHOLE_LINE : A_ROOT, tally);
        if (is_over) return 1;
        is_over = lane_max(march.open) == 0;
    }
    return 0;
}

/* Take the tail beyond 0 out of the tail beyond x. If the density is the same at both, within STRIP_RATIO, and
 * the difference has lost as many digits, the trapezoid rule has more of them. */
INLINE void cut_at_zero(const Tally *restrict zero, const double *threshold, Tally *restrict tally)
{
    const double boost = 230;  /* a logarithm, which keeps a strip as thin as the least double from underflow */
    double half_width = 0.5 * exp(threshold[1] - threshold[3]);
    EACH(l) {
        double scale = larger(tally->scale[l], zero->scale[l]) - boost;
        double own = quick_exp(tally->scale[l] - scale), other = quick_exp(zero->scale[l] - scale);
        double density = own * tally->density[l], at_zero = other * zero->density[l];
        double beyond = other * zero->tail[l], difference = own * tally->tail[l] - beyond;
        int is_thin = (fabs(density - at_zero) < STRIP_RATIO * density)
                    & (fabs(difference) < STRIP_RATIO * fabs(beyond));
        double strip = is_thin ? half_width * (density + at_zero) : difference;
        double size = larger(fabs(strip), 1e-200 * density + 1e-300);  /* the new scale follows the strip */
        tally->scale[l] = scale + quick_log(size);
        tally->tail[l] = strip / size;
        tally->density[l] = density / size;
    }
}

/* The tally of one block at one threshold. For t and parts, see find_only_root. Returns 0 if it did not finish. */
INLINE int tally_lines(const LineJob *job, const Block *block, const double *threshold, double *restrict t,
                       Part *parts, Tally *tally)
{
    const double zero[4] = {0, LOG_ZERO, threshold[2], threshold[3]};
    int is_strip = job->stops_at_zero && threshold[0] * threshold[2] < 0, finished = 1;
    double turn[LANES];
    Tally at_zero;
    for (int pass = !is_strip; pass < 2; pass++) {
        const double *at = pass ? threshold : zero;
        Tally *into = pass ? tally : &at_zero;
        EACH(l) { into->scale[l] = LOG_ZERO; into->tail[l] = into->density[l] = 0; }
        if (job->reach > 0) {
            finished &= add_all_roots(job, block, at, into);
            continue;
        }
        Root root;
        find_only_root(block->terms, at, job->accuracy, t, parts, &root);
        /* A strip is also the difference of the two opposite tails, and the smaller pair keeps more digits. */
        if (!pass) EACH(l) turn[l] = root.t[l] * root.outward[l] < 0 ? -1.0 : 1.0;
        if (is_strip) EACH(l) { root.count[l] *= turn[l]; root.outward[l] *= turn[l]; }
        add_root(job, block, &root, threshold[3], ONLY_ROOT, into);
    }
    if (is_strip) cut_at_zero(&at_zero, threshold, tally);
    return finished;
}

/* The points of one block, and the exponents there. After the first block, mirror images cost no products. */
INLINE void place_lines(const LineJob *job, Block *block, ptrdiff_t index, int mirrored, double *log_weight)
{
    ptrdiff_t rows = job->n_terms + job->n_rivals, skipped = job->n_axes - job->dimension;
    if (job->sobol) {
        sobol_block(job->sobol, index, block->point, LANES, log_weight);
        if (job->log_weight) EACH(l) log_weight[l] += job->log_weight[index * LANES + l];
    } else {
        for (ptrdiff_t j = 0; j < job->n_axes; j++)
            memcpy(block->point + j * LANES, job->points + j * job->n_points + index * LANES, LANES * sizeof(double));
        memcpy(log_weight, job->log_weight + index * LANES, LANES * sizeof(double));
    }
    affine_map(job->base, job->loadings, rows, job->dimension, mirrored && index ? PAIRS : LANES,
               block->point + skipped * LANES, block->exponent);
    for (ptrdiff_t i = 0; i < rows && mirrored; i++) {
        double *restrict row = block->exponent + i * LANES, twice = index ? block->middle[i] : row[0] + row[PAIRS];
        for (int l = 0; l < PAIRS; l++) row[l + PAIRS] = twice - row[l];
        block->middle[i] = twice;
    }
    if (!job->scale) return;
    const double *restrict scale = job->scale + index * LANES;
    EACH(l) { block->spread.scale[l] = scale[l]; block->spread.inverse[l] = 1 / scale[l]; }
    for (ptrdiff_t i = 0; i < rows && job->sobol; i++) {
        double *restrict row = block->exponent + i * LANES, base = job->base[i];
        EACH(l) row[l] = base + scale[l] * (row[l] - base);
    }
}

/* The excess takes the place of the first term's partial expectation. */
INLINE void partials_to_excess(const LineJob *job, const double *threshold, const double *tail, double *partials)
{
    double excess[LANES], x = threshold[0] * exp(threshold[1] - threshold[3]);
    EACH(l) excess[l] = -x * tail[l];
    for (ptrdiff_t i = 0; i < job->n_terms; i++)
        EACH(l) excess[l] += (i < job->n_positive ? 1.0 : -1.0) * partials[i * LANES + l];
    EACH(l) partials[l] = threshold[2] * excess[l];
}

INLINE double weighted_sum(const double *restrict weight, const double *restrict value)
{
    double product[LANES];
    EACH(l) product[l] = weight[l] * value[l];
    return lane_sum(product);
}

INLINE void line_integrals(const LineJob *job)
{
    ptrdiff_t blocks = job->n_points / LANES, columns = line_columns(job);
    int mirrored = job->sobol && is_mirrored(job->sobol);
    Block block = divide_scratch(job);
    double *per_term = block.per_term, steepest = job->scale ? larger(block.terms[0].most, -block.terms[1].least) : 0;
    for (ptrdiff_t index = 0; index < blocks; index++) {
        ptrdiff_t first = index * LANES;
        double t[LANES], log_weight[LANES], weight[LANES], common[LANES];
        Part parts[2];
        place_lines(job, &block, index, mirrored, log_weight);
        /* The search's steps grow with |t|, so on a line with a large scale it begins that far out. */
        EACH(l) t[l] = job->start + (block.spread.scale[l] * steepest > 8 ? block.spread.scale[l] : 0.0);
        if (job->reach == 0) sum_parts(block.terms, MOMENTS, t, parts);
        for (ptrdiff_t k = 0; k < job->n_thresholds; k++) {
            const double *threshold = job->thresholds + 4 * k;
            double *out = job->sums + (k * blocks + index) * job->n_rules * columns;
            Tally tally;
            memset(per_term, 0, (size_t)term_rows(job) * LANES * sizeof(double));
            int finished = tally_lines(job, &block, threshold, t, parts, &tally);
            EACH(l) weight[l] = tally.scale[l] + log_weight[l];
            if (job->quantity == EXCESS) partials_to_excess(job, threshold, tally.tail, per_term);
            const double *further = job->quantity == DENSITY ? tally.density : per_term;
            for (ptrdiff_t j = 0; j < columns - 1 && job->pointwise; j++) {
                const double *restrict value = j ? further + (j - 1) * LANES : tally.tail;
                double *restrict logs = job->pointwise + (k * (columns - 1) + j) * job->n_points + first;
                EACH(l) logs[l] = value[l] > 0 ? weight[l] + full_log(value[l]) : LOG_ZERO;
            }
            double scale = lane_max(weight);
            EACH(l) common[l] = weight[l] = quick_exp(weight[l] - scale);
            for (ptrdiff_t r = 0; r < job->n_rules; r++, out += columns) {
                if (job->rules) EACH(l) weight[l] = common[l] * job->rules[r * job->n_points + first + l];
                out[0] = scale;
                out[1] = finished ? weighted_sum(weight, tally.tail) : NAN;
                for (ptrdiff_t i = 2; i < columns; i++) out[i] = weighted_sum(weight, further + (i - 2) * LANES);
            }
        }
    }
}

DISPATCH(line_integrals, LineJob)
