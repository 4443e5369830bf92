/* One set of sampled lines for several thresholds, in single precision: see sampling/shared_lines.py.
 *
 * On a line the sum is S(start + s) = exp(rate s) P(s), for a polynomial P whose coefficients are linear in the terms.
 * So the terms are summed once, and each root costs a few values of P. There are no safeguards. A line on which
 * anything is in doubt counts as zero here, and is handed back for line.h. */
#pragma once
#include <float.h>
#include "controls.h"
#include "line.h"
#include "sampled_rows.h"

#define MOST_HALLEY_STEPS 8
/* No normal point lies further out than this. */
#define NORMAL_REACH 6.5
/* The square of a term with this exponent is still far from overflow. */
#define LARGEST_EXPONENT 25.0f

typedef struct {
    const Sobol *sobol;        /* a random scale takes the first axis for itself, or a mixture the first two */
    ptrdiff_t n_terms, dimension, n_shifts, n_coefficients, n_checks, n_thresholds, n_scales;
    ptrdiff_t group;           /* the blocks that are added into one row of sums */
    const ControlJob *controls;  /* optional */
    const RowJob *derivatives;   /* optional, beside a TAIL */
    ptrdiff_t checks_before;   /* those that lie before the start, where the sum should be below the thresholds */
    const float *loadings;     /* (n_terms, dimension): term i is a multiple of Y_i = exp(loadings_i . point) */
    const float *weighting;    /* (dimension, 2): the log weight is log_weight + sum point (a + b point) */
    const float *mixture;      /* (4, n_shifts): where a shift's share of the first axis begins, its distance,
                                * 1 / |loadings_i|, and its log density over the normal's at the origin */
    const int32_t *shifted;    /* per shift: its term i. It moves the point along loadings_i. */
    const float *rows;         /* times Y: P's coefficients, and for each check its rise and its clearance */
    const float *offsets;      /* added to these */
    const float *terms;        /* (3, n_terms): the size at the start over Y, the slope, and the sign */
    const float *thresholds;   /* ascending */
    const float *scales;       /* (n_scales, 2), for equal cells of the first axis within NORMAL_REACH: a factor of the
                                * point and of t, and a log weight. For TAIL and DENSITY. */
    const float *needed_from;  /* per check: the scale from which the way to the next matters. The last has no next. */
    float lowest, highest;     /* of the s at which P holds */
    float settled;             /* one of those two, if a root beyond it may as well be there. Else nan. */
    float start, rate, last_step, side, log_weight, unshifted;
    int quantity, keeps_all;
    float *scratch;            /* of shared_scratch() values */
    float *sums;               /* by group: each threshold's columns, times exp(start^2 / 2), and any controls */
    float *pointwise;          /* optional (n_thresholds, 2, points): tail and density */
    float *kept;               /* (points, n_terms + 2): log Y, log weight and scale of lines in doubt, or of all */
    unsigned char *deferred;   /* per point */
} SharedJob;

typedef struct { float *point, *exponent, *half, *growth, *rows, *root, *inverse, *scale; Partial *sums; } SharedBlock;

INLINE ptrdiff_t shared_rows(const SharedJob *job) { return job->n_coefficients + 2 * job->n_checks; }

INLINE ptrdiff_t shared_columns(const SharedJob *job)
{
    return 1 + (job->quantity > EXCESS ? job->n_terms : job->quantity != TAIL);
}

INLINE ptrdiff_t shared_width(const SharedJob *job)
{
    return job->n_thresholds * shared_columns(job) + (job->controls ? CONTROLS : 0);
}

INLINE ptrdiff_t shared_scratch(const SharedJob *job)
{
    return (job->sobol->dimension + 3 * job->n_terms + shared_rows(job) + 2 * job->n_thresholds + 2) * LANES
         + shared_width(job) * PARTS;
}

INLINE SharedBlock divide_shared_scratch(const SharedJob *job)
{
    SharedBlock block;
    block.point = singles_on_cache_line(job->scratch);
    block.exponent = block.point + job->sobol->dimension * LANES;
    block.half = block.exponent + job->n_terms * LANES;
    block.growth = block.half + job->n_terms * LANES;
    block.rows = block.growth + job->n_terms * LANES;
    block.root = block.rows + shared_rows(job) * LANES;
    block.inverse = block.root + job->n_thresholds * LANES;
    block.scale = block.inverse + job->n_thresholds * LANES;
    block.sums = (Partial *)(block.scale + LANES);
    EACH(l) block.scale[l] = 1;
    memset(block.sums, 0, shared_width(job) * sizeof(Partial));
    return block;
}

/* The first axis selects a shift for each pair. Most of a shifted line's variance lies along its shift, so the second
 * axis replaces that coordinate, and Sobol points stratify it. */
INLINE void shift_points(const SharedJob *job, const float *restrict selector, const float *restrict along,
                         float *restrict rows, float *restrict point)
{
    ptrdiff_t n = job->n_shifts;
    float distance[PAIRS], inverse[PAIRS], old[PAIRS];
    int32_t chosen[PAIRS] = {0};
    for (ptrdiff_t k = 1; k < n; k++) {
        NO_JAM;
        for (int l = 0; l < PAIRS; l++) chosen[l] += job->mixture[k] <= selector[l];
    }
    for (int l = 0; l < PAIRS; l++) {
        ptrdiff_t k = chosen[l];
        const float *restrict row = job->loadings + job->shifted[k] * job->dimension;
        for (ptrdiff_t j = 0; j < job->dimension; j++) rows[j * PAIRS + l] = row[j];
        distance[l] = job->mixture[n + k];
        inverse[l] = job->mixture[2 * n + k];
    }
    for (int l = 0; l < PAIRS; l++) { inverse[l] *= job->mixture[0] <= selector[l]; old[l] = 0; }
    NO_UNROLL for (ptrdiff_t j = 0; j < job->dimension; j++) {
        NO_JAM;
        for (int l = 0; l < PAIRS; l++) old[l] += rows[j * PAIRS + l] * point[j * LANES + l];
    }
    NO_UNROLL for (ptrdiff_t j = 0; j < job->dimension; j++)
        for (int l = 0; l < PAIRS; l++) {
            float unit = inverse[l] * rows[j * PAIRS + l], change = along[l] - inverse[l] * old[l];
            point[j * LANES + l] += unit * (distance[l] + change);
            point[j * LANES + l + PAIRS] += unit * (distance[l] - change);
        }
}

/* The density without shifts over that with them is exp(log_share) share. */
INLINE void share_of_mixture(const SharedJob *job, const float *restrict exponent, float *restrict log_share,
                             float *restrict share)
{
    ptrdiff_t n = job->n_shifts;
    const float *distance = job->mixture + n, *inverse = distance + n, *at_origin = inverse + n;
    float least[LANES], total[LANES];
    EACH(l) least[l] = 0;
    NO_UNROLL for (ptrdiff_t k = 0; k < n; k++) {
        const float *restrict e = exponent + job->shifted[k] * LANES, a = -distance[k] * inverse[k], b = -at_origin[k];
        NO_JAM;
        EACH(l) least[l] = single_smaller(least[l], a * e[l] + b);
    }
    EACH(l) total[l] = job->unshifted * single_exp(least[l]);
    NO_UNROLL for (ptrdiff_t k = 0; k < n; k++) {
        const float *restrict e = exponent + job->shifted[k] * LANES, a = distance[k] * inverse[k], b = at_origin[k];
        NO_JAM;
        EACH(l) total[l] += single_exp(a * e[l] + b + least[l]);
    }
    EACH(l) { log_share[l] = least[l]; share[l] = 1 / total[l]; }
}

/* One scale for each pair of mirror images. */
INLINE void draw_scales(const SharedJob *job, const float *restrict normal, float *restrict scale,
                        float *restrict log_weight)
{
    float cells = (float)job->n_scales;
    for (int l = 0; l < PAIRS; l++) {
        int cell = (int)single_clip(cells * (0.5f + normal[l] * (float)(0.5 / NORMAL_REACH)), 0, cells - 1);
        scale[l] = scale[l + PAIRS] = job->scales[2 * cell];
        log_weight[l] = log_weight[l + PAIRS] = job->log_weight + job->scales[2 * cell + 1];
    }
}

/* The terms of one block, and their weight: exp(log_weight) without the shifts, times the mixture's share. */
INLINE void draw_terms(const SharedJob *job, const SharedBlock *block, ptrdiff_t index, float *restrict log_weight,
                       float *restrict log_share, float *restrict share)
{
    for (ptrdiff_t group = 0; group < job->sobol->dimension; group += AXES_PER_GROUP) {
        int size = group_size(job->sobol, group);
        int32_t digits[ROUGH_BATCH];
        float z[ROUGH_BATCH], *restrict out = block->point + group * LANES;
        sobol_digits(job->sobol, index, group, size, digits);
        to_single_normals(digits, size * PAIRS, z);
        for (ptrdiff_t j = 0; j < size; j++)
            for (int l = 0; l < PAIRS; l++) {
                out[j * LANES + l] = z[j * PAIRS + l];
                out[j * LANES + l + PAIRS] = -z[j * PAIRS + l];
            }
    }
    float *point = block->point + (job->sobol->dimension - job->dimension) * LANES;
    if (job->n_shifts) shift_points(job, block->point, block->point + LANES, block->growth, point);
    float inverse[LANES];  /* the scale leaves the proposal's centre where it is, so in z it divides it */
    EACH(l) log_weight[l] = job->log_weight;
    if (job->n_scales) draw_scales(job, block->point, block->scale, log_weight);
    EACH(l) inverse[l] = 1 / block->scale[l];
    for (ptrdiff_t j = 0; j < job->dimension; j++) {
        float a = job->weighting[2 * j], b = job->weighting[2 * j + 1];
        EACH(l) log_weight[l] += point[j * LANES + l] * (a * inverse[l] + b * point[j * LANES + l]);
    }
    for (ptrdiff_t j = 0; j < job->dimension && job->n_scales; j++) EACH(l) point[j * LANES + l] *= block->scale[l];
    single_product(job->loadings, job->n_terms, job->dimension, job->n_shifts ? LANES : PAIRS, point, block->exponent);
    for (ptrdiff_t i = 0; i < job->n_terms; i++) {
        float *restrict e = block->exponent + i * LANES, *restrict h = block->half + i * LANES;
        float *restrict y = block->growth + i * LANES;
        if (job->n_shifts) EACH(l) h[l] = single_bare_exp(0.5f * in_exp_range(e[l]));
        else
            for (int l = 0; l < PAIRS; l++) {
                h[l] = single_bare_exp(0.5f * in_exp_range(e[l]));
                h[l + PAIRS] = 1 / h[l];
                e[l + PAIRS] = -e[l];
            }
        EACH(l) y[l] = h[l] * h[l];
    }
    if (job->n_shifts) share_of_mixture(job, block->exponent, log_share, share);
    else EACH(l) { log_share[l] = 0; share[l] = 1; }
}

/* Between two checks the sum must rise, or else stay on the side of all thresholds that it should be on. Then it
 * crosses each at most once. */
INLINE void check_one_root(const SharedJob *job, const float *restrict checks, const float *restrict scale,
                           int32_t *restrict is_sure)
{
    float least[LANES], largest = job->n_checks ? job->needed_from[job->n_checks - 1] : INFINITY;
    EACH(l) least[l] = largest - scale[l];
    NO_UNROLL for (ptrdiff_t m = 0; m + 1 < job->n_checks; m++) {
        const float *restrict a = checks + 2 * m * LANES, *restrict b = a + 2 * LANES;
        const float *offset = job->offsets + job->n_coefficients + 2 * m;
        /* Around the start only a rise will do. A constant -INFINITY would keep the loop from being vectorised. */
        float first = offset[1] - (m + 1 == job->checks_before) * FLT_MAX, second = offset[3];
        float needed_from = job->needed_from[m];
        EACH(l) {
            float clearance = single_smaller(a[l + LANES] + first, b[l + LANES] + second);
            clearance = single_larger(clearance, needed_from - scale[l]);
            least[l] = single_smaller(least[l], single_larger(single_smaller(a[l], b[l]), clearance));
        }
    }
    EACH(l) is_sure[l] = least[l] > 0;
}

/* A large scale, or a product, can take the terms out of the range of single precision. */
INLINE void check_range(const SharedJob *job, const float *restrict exponent, int32_t *restrict is_sure)
{
    float top[LANES];
    EACH(l) top[l] = exponent[l];
    for (ptrdiff_t i = 1; i < job->n_terms; i++) {
        NO_JAM;
        EACH(l) top[l] = single_larger(top[l], exponent[i * LANES + l]);
    }
    EACH(l) is_sure[l] &= fabsf(top[l]) < LARGEST_EXPONENT;
}

/* At s: P, its derivative, half its second derivative, and exp(-rate s). */
typedef struct { float s[LANES], p[3][LANES], decay[LANES]; } Expansion;

INLINE void expand(const SharedJob *job, const float *restrict coefficients, Expansion *restrict at)
{
    for (int first = 0; first < LANES; first += PAIRS) {
        float value[PAIRS], slope[PAIRS], bend[PAIRS];
        const float *restrict top = coefficients + (job->n_coefficients - 1) * LANES + first;
        for (int l = 0; l < PAIRS; l++) {
            float s = at->s[first + l], second = top[l] * s + top[l - LANES];
            bend[l] = top[l];
            slope[l] = top[l] * s + second;
            value[l] = second * s + top[l - 2 * LANES];
        }
        for (ptrdiff_t k = job->n_coefficients - 4; k >= 0; k--)
            for (int l = 0; l < PAIRS; l++) {
                float s = at->s[first + l];
                bend[l] = bend[l] * s + slope[l];
                slope[l] = slope[l] * s + value[l];
                value[l] = value[l] * s + coefficients[k * LANES + first + l];
            }
        for (int l = 0; l < PAIRS; l++) {
            at->p[0][first + l] = value[l];
            at->p[1][first + l] = slope[l];
            at->p[2][first + l] = bend[l];
        }
    }
    EACH(l) at->decay[l] = single_exp(-job->rate * at->s[l]);
}

/* Halley's method from `at`, which it moves along. Gives s and 1 / S' at the root. */
INLINE void find_shared_root(const SharedJob *job, const float *restrict coefficients, float x, Expansion *restrict at,
                             float *restrict root, float *restrict inverse, int32_t *restrict is_sure)
{
    const float rate = job->rate, lowest = job->lowest, highest = job->highest, settled = job->settled;
    const float last_step = job->last_step;
    float slope[LANES], bend[LANES], step[LANES];
    for (int iteration = 0;; iteration++) {
        int32_t is_open[LANES], any_open = 0;
        EACH(l) {
            float gap = at->p[0][l] - x * at->decay[l];
            slope[l] = at->p[1][l] + rate * at->p[0][l];
            bend[l] = at->p[2][l] + 0.5f * rate * (at->p[1][l] + slope[l]);
            float square = slope[l] * slope[l];
            step[l] = -gap * slope[l] / single_larger(square - gap * bend[l], 0.5f * square);
        }
        EACH(l) {
            float from = at->s[l], s = from + step[l], inside = single_clip(s, lowest, highest);
            int32_t is_beyond = (inside == from) & (inside != s), is_settled = is_beyond & (from == settled);
            int32_t is_near = (fabsf(step[l]) < last_step) & (fabsf(bend[l] * step[l]) < last_step * slope[l]);
            root[l] = is_settled ? from : s;
            step[l] = is_settled ? 0.0f : step[l];
            is_sure[l] &= (slope[l] > 0) & (is_beyond == is_settled);
            is_open[l] = is_sure[l] & !(is_near | is_settled);
            any_open |= is_open[l];
        }
        if (!any_open) break;
        if (iteration == MOST_HALLEY_STEPS) {
            EACH(l) is_sure[l] &= !is_open[l];
            break;
        }
        EACH(l) at->s[l] = single_clip(root[l], lowest, highest);
        expand(job, coefficients, at);
    }
    EACH(l) inverse[l] = at->decay[l] / (slope[l] + 2 * bend[l] * step[l]);
}

/* From the middle threshold outwards, each search begins at the root before. */
INLINE void find_shared_roots(const SharedJob *job, const SharedBlock *block, int32_t *restrict is_sure)
{
    ptrdiff_t middle = job->n_thresholds / 2;
    Expansion at, at_middle;
    EACH(l) { at.s[l] = 0; at.decay[l] = 1; }
    for (int k = 0; k < 3; k++) EACH(l) at.p[k][l] = block->rows[k * LANES + l];
    for (ptrdiff_t count = 0; count < job->n_thresholds; count++) {
        ptrdiff_t k = count <= middle ? middle - count : count;
        if (count > middle && k == middle + 1) at = at_middle;
        find_shared_root(job, block->rows, job->thresholds[k], &at, block->root + k * LANES,
                         block->inverse + k * LANES, is_sure);
        if (k == middle) at_middle = at;
    }
}

/* E[Y; tail] is Y at the root, times the normal density there, times Mills' ratio a slope further in. */
INLINE void sum_per_term(const SharedJob *job, const SharedBlock *block, float x, const float *restrict s,
                         const float *restrict height, const float *restrict tail, const float *restrict density,
                         Partial *restrict out)
{
    ptrdiff_t n = job->n_terms;
    float excess[LANES], value[LANES];
    EACH(l) excess[l] = -job->side * x * tail[l];
    for (ptrdiff_t i = 0; i < n; i++) {
        float size = job->terms[i], slope = job->terms[n + i], sign = job->side * job->terms[2 * n + i];
        EACH(l) value[l] = size * single_exp(block->exponent[i * LANES + l] + slope * s[l]);
        if (job->quantity == SHARES) EACH(l) value[l] *= density[l];
        else
            EACH(l) {
                value[l] *= height[l] * signed_mills(job->side * (job->start + s[l] - slope));
                excess[l] += sign * value[l];
            }
        if (job->quantity != EXCESS) add_lanes(value, out[i]);
    }
    if (job->quantity == EXCESS) add_lanes(excess, *out);
}

INLINE void shared_lines(const SharedJob *job)
{
    ptrdiff_t blocks = job->sobol->n_replicates * job->sobol->n_blocks, columns = shared_columns(job);
    const float start = job->start, side = job->side;
    SharedBlock block = divide_shared_scratch(job);
    const RowJob *rows = job->derivatives;
    float *kept = job->kept, *row = job->sums;
    for (ptrdiff_t index = 0; index < blocks; index++) {
        float log_weight[LANES], log_share[LANES], share[LANES], whole[LANES], shrink[LANES], peak[LANES];
        int32_t is_sure[LANES], all_sure = !job->keeps_all;
        draw_terms(job, &block, index, log_weight, log_share, share);
        single_product(job->rows, shared_rows(job), job->n_terms, LANES, block.growth, block.rows);
        if (job->controls)
            add_controls(job->controls, job->n_terms, block.exponent, block.half, log_weight, log_share, share,
                         block.sums + job->n_thresholds * columns);
        EACH(l) log_weight[l] += log_share[l];
        check_one_root(job, block.rows + job->n_coefficients * LANES, block.scale, is_sure);
        float *row_sums = rows ? rows->sums + index / job->group * job->n_thresholds * row_width(rows) : NULL;
        if (rows) place_rows(rows, block.exponent);
        if (rows) add_row_controls(rows, block.growth, log_weight, share, row_sums);
        if (job->n_scales || rows) check_range(job, block.exponent, is_sure);
        find_shared_roots(job, &block, is_sure);
        EACH(l) {
            whole[l] = share[l] * single_exp(log_weight[l] + 0.5f * start * start);
            shrink[l] = 1 / block.scale[l];
            peak[l] = log_weight[l] + 0.5f * start * start * (1 - shrink[l] * shrink[l]) - (float)LOG_SQRT_2PI;
        }
        for (ptrdiff_t k = 0; k < job->n_thresholds; k++) {
            Partial *out = block.sums + k * columns;
            float s[LANES], height[LANES], tail[LANES], density[LANES];
            const float *restrict root = block.root + k * LANES, *restrict inverse = block.inverse + k * LANES;
            EACH(l) {
                float found = root[l], reciprocal = inverse[l] * shrink[l];
                s[l] = is_sure[l] ? found : 0.0f;
                float normal = single_exp(peak[l] - s[l] * (start + 0.5f * s[l]) * (shrink[l] * shrink[l])) * share[l];
                height[l] = is_sure[l] ? normal : 0.0f;
                density[l] = is_sure[l] ? normal * reciprocal : 0.0f;
            }
            EACH(l) {
                float r = side * (start + s[l]) * shrink[l];
                float beyond = height[l] * single_mills(fabsf(r)), rest = whole[l] - beyond;
                tail[l] = (r > 0) | !is_sure[l] ? beyond : rest;
            }
            add_lanes(tail, out[0]);
            if (job->quantity == DENSITY) add_lanes(density, out[1]);
            if (job->quantity > DENSITY)
                sum_per_term(job, &block, job->thresholds[k], s, height, tail, density, out + 1);
            if (rows) add_row_columns(rows, s, height, density, row_sums + k * row_width(rows));
            for (int j = 0; j < 2 && job->pointwise; j++)
                memcpy(job->pointwise + ((2 * k + j) * blocks + index) * LANES, j ? density : tail, sizeof tail);
        }
        if ((index + 1) % job->group == 0)
            for (ptrdiff_t j = 0; j < shared_width(job); j++) *row++ = take_total(block.sums[j]);
        unsigned char *restrict deferred = job->deferred + index * LANES;
        EACH(l) deferred[l] = !is_sure[l];
        EACH(l) all_sure &= is_sure[l];
        for (int l = 0; l < LANES && !all_sure; l++)
            if (job->keeps_all || !is_sure[l]) {
                for (ptrdiff_t i = 0; i < job->n_terms; i++) *kept++ = block.exponent[i * LANES + l];
                *kept++ = log_weight[l] + (job->n_shifts ? logf(share[l]) : 0.0f);
                *kept++ = block.scale[l];
            }
    }
}

DISPATCH(shared_lines, SharedJob)
