/* The columns of a Derivatives question on shared lines, and their controls: see sampling/shared_derivatives.py.
 *
 * The closed forms are those of gradient.h for a line with one root. At start + s, a row's X is e + rate s. */
#pragma once
#include "single.h"

#define TILTS 2
/* A control's root stays this near the start, and the rise of its sum above this share of a typical one. */
#define FARTHEST_STEP 8.0f
#define FLATTEST_RISE 0.1f

typedef struct { float rate, power[TILTS], log_factor[TILTS]; } Row;

typedef struct {
    ptrdiff_t n_terms, n_rows, n_thresholds;  /* the rows are the constant, the terms and the others */
    int order, pairs;
    const Row *rows;
    const float *others;   /* (others, n_terms): their e from the terms' */
    const float *rises;    /* (3, n_terms): times the terms' exp(X), three derivatives of the sum along a line */
    const float *forms;    /* (2, n_terms): times Y, the sum and its slope at the start, over a typical slope */
    const float *moves;    /* (n_rows, TILTS, 2, n_terms): the change of those under a row's tilt */
    const float *targets;  /* the thresholds, over that slope */
    float start, side, bend;
    float *scratch;        /* of row_scratch() values */
    float *sums;           /* by group and threshold, from 0: the columns but the tail's, then the controls by tilt */
} RowJob;

typedef struct { float *e, *size, *turned; } RowBlock;

INLINE ptrdiff_t row_columns(const RowJob *job) { return job->n_rows * (job->pairs ? job->n_rows + 1 : 4) / 2; }
INLINE ptrdiff_t row_width(const RowJob *job) { return row_columns(job) + TILTS * job->n_rows; }
INLINE ptrdiff_t row_scratch(const RowJob *job) { return (2 * job->n_rows + LANES + 1) * LANES; }

INLINE RowBlock divide_row_scratch(const RowJob *job)
{
    float *e = singles_on_cache_line(job->scratch);
    RowBlock block = {e, e + job->n_rows * LANES, e + 2 * job->n_rows * LANES};
    return block;
}

INLINE void place_rows(const RowJob *job, const float *restrict exponent)
{
    ptrdiff_t n = job->n_terms;
    float *e = divide_row_scratch(job).e + LANES;
    memcpy(e, exponent, (size_t)n * LANES * sizeof(float));
    single_product(job->others, job->n_rows - 1 - n, n, LANES, exponent, e + n * LANES);
}

/* E[exp(a t); t > r] is exp(a r) times the normal density at r, times Mills' ratio a further in. */
INLINE void add_row_tails(const RowJob *job, const RowBlock *block, const float *restrict s,
                          const float *restrict height, float *restrict out)
{
    const float start = job->start, side = job->side;
    for (ptrdiff_t k = 0; k < job->n_rows; k++) {
        const float *restrict e = block->e + k * LANES, *restrict size = block->size + k * LANES, a = job->rows[k].rate;
        float plain[LANES], scored[LANES];
        EACH(l) {
            float flux = size[l] * height[l];
            plain[l] = flux * signed_mills(side * (start + s[l] - a));
            scored[l] = plain[l] * (e[l] + a * (a - start)) + side * a * flux;
        }
        out[k] += single_lane_sum(plain);
        out[job->n_rows + k] += single_lane_sum(scored);
    }
}

/* As `root_polynomial`. */
INLINE void row_polynomial(const RowJob *job, const RowBlock *block, const float *restrict s,
                           const float *restrict density, float p[restrict 3][LANES])
{
    float rise[3][LANES];
    EACH(l) { p[0][l] = density[l]; p[1][l] = p[2][l] = 0; }
    if (job->order == 1) return;
    single_product(job->rises, 3, job->n_terms, LANES, block->size + LANES, rise[0]);
    int is_first = job->order == 2;
    EACH(l) {
        float speed = 1 / single_larger(rise[0][l], 1e-9f), second = rise[1][l] * speed, third = rise[2][l] * speed;
        float lag = -(job->start + s[l]) - second, once = density[l] * speed, twice = once * speed;
        /* In this order a line in doubt, whose density is 0, cannot overflow. */
        float of_second = (twice * lag) * (lag - second) + (twice * second) * second - twice * (1 + third);
        p[0][l] = is_first ? once * lag : of_second;
        p[1][l] = is_first ? once : twice * (2 * lag - second);
        p[2][l] = is_first ? 0.0f : twice;
    }
}

INLINE void add_row_densities(const RowJob *job, const RowBlock *block, const float *restrict s,
                              float p[restrict 3][LANES], float *restrict out)
{
    for (ptrdiff_t k = 0; k < job->n_rows; k++) {
        const float *restrict e = block->e + k * LANES, *restrict size = block->size + k * LANES, a = job->rows[k].rate;
        float plain[LANES], scored[LANES];
        EACH(l) {
            plain[l] = size[l] * (p[0][l] + a * (p[1][l] + a * p[2][l]));
            scored[l] = plain[l] * (e[l] + a * s[l]) + a * size[l] * (p[1][l] + 2 * a * p[2][l]);
        }
        out[k] += single_lane_sum(plain);
        out[job->n_rows + k] += single_lane_sum(scored);
    }
}

/* As `add_pair_columns`, for a tile of rows from `top` and the transposed ones from `first`. */
INLINE void add_pair_tile(const RowJob *job, const RowBlock *block, ptrdiff_t top, ptrdiff_t first,
                          const float *restrict rates, float p[restrict 3][LANES], float *restrict out)
{
    int rows = (int)smaller(job->n_rows - top, MOST_TILE_ROWS), width = (int)smaller(top + rows - first, LANES);
    float in[MOST_TILE_ROWS][LANES], product[MOST_TILE_ROWS][LANES], total[MOST_TILE_ROWS][LANES];
    for (int m = job->order - 1; m >= 0; m--) {
        for (int r = 0; r < rows; r++) {
            const float *restrict size = block->size + (top + r) * LANES, a = job->rows[top + r].rate;
            const float c0 = m == 0, c1 = m == 0 ? a : m == 1, c2 = m == 0 ? a * a : m == 1 ? 2 * a : 1;
            EACH(l) in[r][l] = size[l] * (c0 * p[0][l] + c1 * p[1][l] + c2 * p[2][l]);
        }
        single_product(in[0], rows, LANES, width, block->turned, product[0]);
        for (int r = 0; r < rows; r++)
            if (m == job->order - 1) memcpy(total[r], product[r], sizeof total[r]);
            else for (int j = 0; j < ((width + 7) & ~7); j++) total[r][j] = total[r][j] * rates[j] + product[r][j];
    }
    for (ptrdiff_t r = 0, k = top; r < rows; r++, k++)
        for (int j = 0; j < (k - first < width ? k - first + 1 : width); j++)
            out[k * (k + 1) / 2 + first + j] += total[r][j];
}

INLINE void add_row_pairs(const RowJob *job, const RowBlock *block, float p[restrict 3][LANES], float *restrict out)
{
    for (ptrdiff_t first = 0; first < job->n_rows; first += LANES) {
        float rates[LANES] = {0};
        for (ptrdiff_t j = 0; j < LANES && first + j < job->n_rows; j++) {
            rates[j] = job->rows[first + j].rate;
            EACH(l) block->turned[l * LANES + j] = block->size[(first + j) * LANES + l];
        }
        for (ptrdiff_t top = first; top < job->n_rows; top += MOST_TILE_ROWS)
            add_pair_tile(job, block, top, first, rates, p, out);
    }
}

/* At one threshold's roots, where the weighted normal density has this `height`. */
INLINE void add_row_columns(const RowJob *job, const float *restrict s, const float *restrict height,
                            const float *restrict density, float *restrict out)
{
    RowBlock block = divide_row_scratch(job);
    float p[3][LANES];
    for (ptrdiff_t k = 0; k < job->n_rows; k++) {
        const float *restrict e = block.e + k * LANES, a = job->rows[k].rate, most = 0.5f * (float)exp_range;
        float *restrict size = block.size + k * LANES;
        EACH(l) size[l] = single_bare_exp(single_clip(e[l] + a * s[l], -most, most));
    }
    if (job->order == 0) add_row_tails(job, &block, s, height, out);
    else {
        row_polynomial(job, &block, s, density, p);
        if (job->pairs) add_row_pairs(job, &block, p, out);
        else add_row_densities(job, &block, s, p, out);
    }
}

/* Roughly a line's column, up to a constant factor, from the sum and its slope at the start. */
INLINE void likeness(const RowJob *job, float x, float rate, const float *restrict forms,
                     const float *restrict log_weight, float *restrict out)
{
    const float start = job->start, side = job->side, bend = job->bend;
    float t[LANES], rise[LANES];
    EACH(l) {
        float slope = single_larger(forms[LANES + l], FLATTEST_RISE);
        float step = single_clip((x - forms[l]) / slope, -FARTHEST_STEP, FARTHEST_STEP);
        float gain = single_larger(1 + bend * step, FLATTEST_RISE), s = 2 * step / (1 + gain) - rate;
        out[l] = single_exp(log_weight[l] - s * (start + 0.5f * s));
        rise[l] = slope * gain;
        t[l] = start + s;
    }
    if (job->order == 1) EACH(l) out[l] /= rise[l];
    if (job->order == 2) EACH(l) out[l] *= (t[l] + bend) / (rise[l] * rise[l]);
    if (job->order == 3) EACH(l) out[l] *= ((t[l] + bend) * (t[l] + bend) - 1) / (rise[l] * rise[l] * rise[l]);
    if (job->order == 0)
        EACH(l) {  /* Mills' ratio is within 6% of this, and the tail continuous */
            float beyond = 2 * out[l] / (fabsf(t[l]) + sqrtf(t[l] * t[l] + 2.546479f));
            float rest = single_exp(log_weight[l] + (0.5f * start * start + (float)LOG_SQRT_2PI)) - beyond;
            out[l] = side * t[l] < 0 ? rest : beyond;
        }
}

/* The line's weight is exp(log_weight) share. */
INLINE void add_row_controls(const RowJob *job, const float *restrict growth, const float *restrict log_weight,
                             const float *restrict share, float *restrict out)
{
    float plain[2][LANES], tilted[TILTS][2][LANES], log_weighted[TILTS][LANES];
    single_product(job->forms, 2, job->n_terms, LANES, growth, plain[0]);
    for (ptrdiff_t k = 1; k < job->n_rows; k++) {
        const float *restrict e = divide_row_scratch(job).e + k * LANES;
        Row row = job->rows[k];
        single_product(job->moves + k * TILTS * 2 * job->n_terms, TILTS * 2, job->n_terms, LANES, growth, tilted[0][0]);
        for (int j = 0; j < TILTS; j++)
            EACH(l) {
                tilted[j][0][l] += plain[0][l];
                tilted[j][1][l] += plain[1][l];
                log_weighted[j][l] = log_weight[l] + (row.power[j] * e[l] + row.log_factor[j]);
            }
        for (ptrdiff_t i = 0; i < job->n_thresholds; i++)
            for (int j = 0; j < TILTS; j++) {
                float value[2][LANES], *sums = out + i * row_width(job) + row_columns(job) + k;
                for (int is_tilted = 0; is_tilted < 2; is_tilted++)
                    likeness(job, job->targets[i], row.power[j] * row.rate, is_tilted ? tilted[j][0] : plain[0],
                             is_tilted ? log_weight : log_weighted[j], value[is_tilted]);
                EACH(l) value[0][l] = share[l] * (value[0][l] - value[1][l]);
                sums[j * job->n_rows] += single_lane_sum(value[0]);
            }
    }
}
