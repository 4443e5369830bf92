/* The characteristic function of a sum on a tree, by passing messages from the leaves to the roots:
 *     message to the parent (u) = E[exp(i omega (terms at the node)) (messages from the children) | parent = u].
 * A node's variable runs over a trapezoid grid that is shifted off the real axis, where the oscillations decay.
 * A sweep back from the roots weights the function by each term. */
#pragma once
#include <stdlib.h>
#include "dispatch.h"

/* A row holds one grid point: the real parts at all frequencies, and then the imaginary ones. */
#define FREQUENCIES (LANES / 2)
#define EACH_FREQUENCY(f) for (int f = 0; f < FREQUENCIES; f++)
#define NODES_PER_POLL 2048
/* Up to this many rows, 30 MB, the sweep up keeps its messages, which spares the sweep back half of its work. */
#define MOST_KEPT_ROWS 60000
/* Far below rounding, and yet its products with small messages stay clear of slow subnormals. */
#define LEAST_LOG_WEIGHT (-250.0)
#define PI_HIGH 3.14159265346825122833
#define PI_LOW 1.21542010130123844986e-10

/* The grid has the points (g - half) spacing + i shift, for g from 0 to 2 half. A step from the parent is followed
 * for `band` standard deviations. The grid's reach, less `margin`, is that of a standard normal. */
typedef struct { double rho, variance, spacing, half, shift, band, margin; } Node;

/* With g = exp(scale node + bias) - centred, where `centred` is 0 or 1, a term's factor is
 * exp((i omega size - damping) g + tilt scale node). */
typedef struct { double size, scale, bias, centred, damping, tilt; } Term;

/* The result is the function less 1; or the function, and then three rows per term, weighted by exp(scale node + bias),
 * by that times the node, and by its own square; or the function over exp(log_scale), for which the first frequency
 * must be 0. */
enum { LESS_ONE, WEIGHTED, SCALED };

typedef struct {
    ptrdiff_t n_nodes;
    const ptrdiff_t *parent, *first_term;
    const Node *nodes;
    const Term *terms;
    const double *omega;
    int mode;
    double *result, *log_scale;
    int *failed;  /* set if memory ran out, or on an interrupt */
} TreeJob;

/* Room for a slot's rows, for those before the sweep back, and for its message, which that sweep inverts. */
typedef struct { double *rows, *before, *message; } Kept;

/* Messages are stored less `unit`. With a unit of 1, the small changes that many terms make keep their digits.
 * With 0, small messages keep theirs, and can be divided by. */
typedef struct {
    const TreeJob *job;
    double unit, *memory, *leaf, *work, *message, *weights;
    double **slots;  /* NULL if memory ran out */
    Kept *kept;      /* optional, per slot */
} Sweep;

static const double zero_row[LANES] = {0};

/* Slot 0 is the one point above all roots, and slot j + 1 is node j. */
INLINE Node node_in(const TreeJob *job, ptrdiff_t slot)
{
    Node above = {0, 1, 1, 0, 0, 0, 0};
    return slot ? job->nodes[slot - 1] : above;
}

INLINE ptrdiff_t grid_size(Node node) { return 2 * (ptrdiff_t)node.half + 1; }
INLINE double *new_rows(ptrdiff_t count) { return malloc((size_t)count * LANES * sizeof(double)); }
INLINE double *on_cache_line(double *rows) { return rows + (-(uintptr_t)rows & 63) / sizeof(double); }

INLINE double *copy_rows(ptrdiff_t count, const double *rows, double *out)
{
    return memcpy(out, rows, (size_t)count * LANES * sizeof(double));
}

/* The `kept` of a Sweep, or NULL if it is too large. Only pairs need `rows` and `before` at once. It is one block,
 * which an allocator will use again, whereas many small ones go back to the system after each sweep. */
INLINE Kept *new_kept(const TreeJob *job, int for_pairs)
{
    ptrdiff_t slots = job->n_nodes + 1, count = 2;  /* the top's row, and one to align the rest */
    for (ptrdiff_t j = 0; j < job->n_nodes; j++)
        count += (1 + for_pairs) * grid_size(job->nodes[j]) + grid_size(node_in(job, job->parent[j] + 1));
    if (count > MOST_KEPT_ROWS && !for_pairs) return NULL;
    Kept *kept = malloc((size_t)slots * sizeof(Kept) + (size_t)count * LANES * sizeof(double));
    if (!kept) return NULL;
    double *rows = (kept[0].rows = on_cache_line((double *)(kept + slots))) + LANES;
    for (ptrdiff_t j = 0; j < job->n_nodes; j++) {
        ptrdiff_t size = grid_size(job->nodes[j]) * LANES;
        Kept room = {rows, rows + for_pairs * size, rows + (1 + for_pairs) * size};
        kept[j + 1] = room;
        rows = room.message + grid_size(node_in(job, job->parent[j] + 1)) * LANES;
    }
    return kept;
}

INLINE Sweep new_sweep(const TreeJob *job, Kept *kept)
{
    ptrdiff_t largest = 1;
    for (ptrdiff_t j = 0; j < job->n_nodes; j++)
        largest = grid_size(job->nodes[j]) > largest ? grid_size(job->nodes[j]) : largest;
    Sweep sweep = {job, job->mode == LESS_ONE, new_rows(4 * largest + 1), NULL, NULL, NULL, NULL, NULL, kept};
    if (!sweep.memory) return sweep;
    sweep.leaf = on_cache_line(sweep.memory);
    sweep.work = sweep.leaf + largest * LANES;
    sweep.message = sweep.work + largest * LANES;
    sweep.weights = sweep.message + largest * LANES;
    sweep.slots = calloc((size_t)job->n_nodes + 1, sizeof(double *));
    return sweep;
}

INLINE void free_sweep(const Sweep *sweep)
{
    for (ptrdiff_t k = 0; k <= sweep->job->n_nodes && sweep->slots && !sweep->kept; k++) free(sweep->slots[k]);
    free(sweep->slots);
    free(sweep->memory);
    free(sweep->kept);
}

/* A signal's exception stays set, for the caller to raise. */
static int is_interrupted(void)
{
    PyGILState_STATE state = PyGILState_Ensure();
    int raised = PyErr_CheckSignals();
    PyGILState_Release(state);
    return raised;
}

INLINE int must_stop(ptrdiff_t j) { return j % NODES_PER_POLL == 0 && j && is_interrupted(); }

/* exp(x) - unit, for x <= 700. */
INLINE double exp_less(double x, double unit)
{
    double rounded = larger(x, -200.0) * 1.44269504088896340736 + ROUNDER, k = rounded - ROUNDER;
    double r = (larger(x, -200.0) - k * LN2_HIGH) - k * LN2_LOW, power = from_bits((bits_of(rounded) + 1023) << 52);
    double p = 1.0 / 6227020800, factorial = 479001600;
    UNROLL for (int j = 12; j > 0; factorial /= j--) p = p * r + 1 / factorial;
    return power * (p * r) + (power - unit);
}

/* The sine and cosine of x, or both negated. */
INLINE void sine_and_cosine(double x, double *sine, double *cosine)
{
    double k = (x * 0.31830988618379067154 + ROUNDER) - ROUNDER, r = clip((x - k * PI_HIGH) - k * PI_LOW, -1.6, 1.6);
    double square = r * r, factorial = 2432902008176640000.0, s = 0, c = 0;
    UNROLL for (int j = 20; j > 0; factorial /= j * (j - 1), j -= 2) {
        s = (1 / (factorial * (j + 1)) - s) * square;
        c = (1 / factorial - c) * square;
    }
    *sine = r - r * s;
    *cosine = 1 - c;
}

/* In place, for messages that are stored less `unit`. */
INLINE void multiply_rows(ptrdiff_t count, double unit, const double *restrict factor, double *restrict row)
{
    for (ptrdiff_t g = 0; g < count; g++, factor += LANES, row += LANES)
        EACH_FREQUENCY(f) {
            double a = row[f], b = row[f + FREQUENCIES], c = factor[f], d = factor[f + FREQUENCIES];
            row[f] = unit * (a + c) + (a * c - b * d);
            row[f + FREQUENCIES] = unit * (b + d) + (a * d + b * c);
        }
}

/* For messages with a unit of 0. */
INLINE void product_of_rows(ptrdiff_t count, const double *restrict a, const double *restrict b, double *restrict out)
{
    for (ptrdiff_t g = 0; g < count; g++, a += LANES, b += LANES, out += LANES)
        EACH_FREQUENCY(f) {
            out[f] = a[f] * b[f] - a[f + FREQUENCIES] * b[f + FREQUENCIES];
            out[f + FREQUENCIES] = a[f] * b[f + FREQUENCIES] + a[f + FREQUENCIES] * b[f];
        }
}

/* Multiply the rows by each of the node's terms' oscillating factors. With `is_fresh` they hold nothing yet. */
INLINE void multiply_by_terms(const Sweep *sweep, ptrdiff_t j, int is_fresh, double *restrict rows)
{
    const TreeJob *job = sweep->job;
    const double *restrict omega = job->omega, unit = sweep->unit;
    Node node = job->nodes[j];
    for (ptrdiff_t i = job->first_term[j]; i < job->first_term[j + 1]; i++, is_fresh = 0) {
        Term term = job->terms[i];
        double angle = term.scale * node.shift, along = cos(angle), across = sin(angle), turn = sin(angle / 2);
        double *restrict growth = sweep->weights;
        for (int g = 0; g < (int)grid_size(node); g++)
            growth[g] = exp_less(term.scale * ((g - node.half) * node.spacing) + term.bias, term.centred);
        for (ptrdiff_t g = 0; g < grid_size(node); g++) {
            double re = growth[g] * along - 2 * term.centred * turn * turn, im = (growth[g] + term.centred) * across;
            double decay = -term.size * im, half_phase = 0.5 * term.size * re, factor[LANES], size[FREQUENCIES];
            double log_size = term.tilt * term.scale * (g - node.half) * node.spacing - term.damping * re;
            double half_angle = 0.5 * (term.tilt * angle - term.damping * im);
            EACH_FREQUENCY(f) size[f] = exp_less(omega[f] * decay + log_size, unit);
            EACH_FREQUENCY(f) {
                double s, c;
                sine_and_cosine(omega[f] * half_phase + half_angle, &s, &c);
                factor[f] = size[f] - 2 * s * s * (size[f] + unit);
                factor[f + FREQUENCIES] = 2 * s * c * (size[f] + unit);
            }
            if (is_fresh) EACH(l) rows[g * LANES + l] = factor[l];
            else multiply_rows(1, unit, factor, rows + g * LANES);
        }
    }
}

/* out = (in - before) size exp(i rate (g - half)) + after. The angle is reduced exactly, since it can be large. */
INLINE void rotate_rows(const Sweep *sweep, Node node, double rate, double size, const double *restrict before,
                        const double *restrict after, const double *in, double *out)
{
    ptrdiff_t count = grid_size(node);
    double *restrict re = sweep->weights, *restrict im = re + count;
    double turns = rate * 0.15915494309189533577, coarse = (float)turns;
    for (int g = 0; g < (int)count; g++) {
        double whole = coarse * (g - node.half), s, c;
        double part = (whole - ((whole + ROUNDER) - ROUNDER)) + (turns - coarse) * (g - node.half);
        sine_and_cosine(part * (PI_HIGH + PI_LOW), &s, &c);
        re[g] = size * (1 - 2 * s * s);
        im[g] = size * 2 * s * c;
    }
    for (ptrdiff_t g = 0; g < count; g++, in += LANES, out += LANES) {
        double row[LANES];
        EACH_FREQUENCY(f) {
            double a = in[f] - before[f], b = in[f + FREQUENCIES] - before[f + FREQUENCIES];
            row[f] = (a * re[g] - b * im[g]) + after[f];
            row[f + FREQUENCIES] = (a * im[g] + b * re[g]) + after[f + FREQUENCIES];
        }
        EACH(l) out[l] = row[l];
    }
}

/* The Gaussian step between a node and its parent, in either direction. Where the two shifts do not match, its density
 * is a real one times a phase for each side. */
typedef struct { Node from, to; double from_stride, to_stride, from_rate, to_rate, size, band; int upwards; } Edge;

/* The rows of the grid `from` that reach BAND_ROWS neighbouring rows of `to`, which so share each load. */
#define BAND_ROWS 3
typedef struct { ptrdiff_t first, count, padded; } Band;

INLINE Edge edge_above(const TreeJob *job, ptrdiff_t j, int upwards)
{
    Node nodes[2] = {job->nodes[j], node_in(job, job->parent[j] + 1)};
    double sd = sqrt(nodes[0].variance), mismatch = (nodes[0].shift - nodes[0].rho * nodes[1].shift) / sd;
    double strides[2] = {nodes[0].spacing / sd, larger(nodes[0].rho * nodes[1].spacing / sd, 1e-100)};
    double rates[2] = {-mismatch * strides[0], mismatch * strides[1]};
    Edge edge = {nodes[!upwards], nodes[upwards], strides[!upwards], strides[upwards], rates[!upwards], rates[upwards],
                 strides[0] * exp(0.5 * mismatch * mismatch - LOG_SQRT_2PI), nodes[0].band, upwards};
    return edge;
}

/* The real density's shape at the rows of `to` from g on: `padded` weights for each, up to 7 more than the band has. */
INLINE Band band_at(const Edge *edge, ptrdiff_t g, double *restrict weights)
{
    double half = edge->from.half, stride = edge->from_stride, lowest = half + 1, highest = -half - 1;
    double centre[BAND_ROWS];
    for (int r = 0; r < BAND_ROWS; r++) {
        double place = smaller(g + r - edge->to.half, edge->to.half);
        /* Far out, the parent's own density leaves less room for the step. */
        double spent = edge->upwards ? larger(fabs(place) * edge->to.spacing - edge->to.margin, 0.0) : 0.0;
        double reach = sqrt(larger(edge->band * edge->band - spent * spent, 0.0));
        centre[r] = edge->to_stride * place;
        lowest = clip(ceil((centre[r] - reach) / stride), -half, lowest);
        highest = clip(floor((centre[r] + reach) / stride), highest, half);
    }
    int count = (int)larger(highest - lowest + 1, 0.0), padded = (count + 7) & ~7;
    for (int r = 0; r < BAND_ROWS; r++, weights += padded)
        for (int k = 0; k < padded; k++) {
            double distance = stride * (lowest + k) - centre[r];
            weights[k] = biased_exp(larger(-0.5 * distance * distance, LEAST_LOG_WEIGHT), 1023);
        }
    Band band = {(ptrdiff_t)(lowest + half), count, padded};
    return band;
}

/* Writes no more than the `left` rows that the grid still has. */
INLINE void sum_band(Band band, const double *restrict weights, const double *restrict in, ptrdiff_t left,
                     double *restrict out)
{
    enum { PART = LANES / 4 };  /* so that the sums fit the registers */
    for (int part = 0; part < LANES; part += PART) {
        double sum[BAND_ROWS][PART];
        UNROLL for (int r = 0; r < BAND_ROWS; r++) UNROLL for (int l = 0; l < PART; l++) sum[r][l] = 0;
        for (ptrdiff_t g = 0; g < band.count; g++) {
            const double *row = in + (band.first + g) * LANES + part;
            UNROLL for (int r = 0; r < BAND_ROWS; r++)
                for (int l = 0; l < PART; l++) sum[r][l] += weights[r * band.padded + g] * row[l];
            NO_JAM;
        }
        UNROLL for (int r = 0; r < BAND_ROWS; r++)
            if (r < left) for (int l = 0; l < PART; l++) out[r * LANES + part + l] = sum[r][l];
    }
}

/* Since the step's density integrates to 1, a constant can go round it without error. */
INLINE void cross_edge(const Sweep *sweep, ptrdiff_t j, int upwards, const double *in, double *out)
{
    Edge edge = edge_above(sweep->job, j, upwards);
    double constant[LANES];
    EACH(l) constant[l] = sweep->unit * in[(ptrdiff_t)edge.from.half * LANES + l];
    rotate_rows(sweep, edge.from, edge.from_rate, 1, constant, zero_row, in, sweep->work);
    for (ptrdiff_t g = 0, count = grid_size(edge.to); g < count; g += BAND_ROWS)
        sum_band(band_at(&edge, g, sweep->weights), sweep->weights, sweep->work, count - g, out + g * LANES);
    rotate_rows(sweep, edge.to, edge.to_rate, edge.size, zero_row, constant, out, out);
}

/* Leaves the product of its terms and messages in slot 0, and for a sweep back in each slot that has children. */
INLINE int sweep_up(const Sweep *sweep)
{
    const TreeJob *job = sweep->job;
    const Kept *kept = sweep->kept;
    double **slots = sweep->slots;
    for (ptrdiff_t j = job->n_nodes - 1; j >= 0; j--) {
        ptrdiff_t above = job->parent[j] + 1, count = grid_size(node_in(job, above));
        int is_leaf = !slots[j + 1], is_first = !slots[above];
        if (must_stop(j) || (is_first && !(slots[above] = kept ? kept[above].rows : new_rows(count)))) return 0;
        double *rows = !is_leaf ? slots[j + 1] : kept ? kept[j + 1].before : sweep->leaf;
        double *message = kept ? kept[j + 1].message : sweep->message;
        multiply_by_terms(sweep, j, is_leaf, rows);
        cross_edge(sweep, j, 1, rows, message);
        if (is_first) copy_rows(count, message, slots[above]);
        else multiply_rows(count, sweep->unit, message, slots[above]);
        if (job->mode == SCALED) {
            double size = fabs(slots[above][count / 2 * LANES]) + fabs(slots[above][count / 2 * LANES + FREQUENCIES]);
            for (ptrdiff_t l = 0; l < count * LANES; l++) slots[above][l] *= 1 / size;
            *job->log_scale += log(size);
        }
        if (job->mode == WEIGHTED) continue;
        free(slots[j + 1]);
        slots[j + 1] = NULL;
    }
    return 1;
}

INLINE void weigh_terms(const TreeJob *job, ptrdiff_t j, const double *rows, double *restrict sizes)
{
    Node node = job->nodes[j];
    for (ptrdiff_t i = job->first_term[j]; i < job->first_term[j + 1]; i++) {
        Term term = job->terms[i];
        double *out = job->result + (1 + 3 * i) * LANES, turn[LANES];
        for (int g = 0; g < (int)grid_size(node); g++)
            sizes[g] = quick_exp(term.scale * ((g - node.half) * node.spacing) + term.bias);
        for (int part = 0; part < LANES; part += LANES / 4) {  /* a quarter of each sum fits the registers */
            double plain[LANES / 4] = {0}, moment[LANES / 4] = {0}, square[LANES / 4] = {0};
            for (ptrdiff_t g = 0; g < grid_size(node); g++) {
                double z = (g - node.half) * node.spacing, size = sizes[g];
                for (int l = 0; l < LANES / 4; l++) {
                    double weighted = size * rows[g * LANES + part + l];
                    plain[l] += weighted;
                    moment[l] += z * weighted;
                    square[l] += size * weighted;
                }
            }
            memcpy(out + part, plain, sizeof plain);
            memcpy(out + LANES + part, moment, sizeof moment);
            memcpy(out + 2 * LANES + part, square, sizeof square);
        }
        double along = cos(term.scale * node.shift), across = sin(term.scale * node.shift);
        EACH_FREQUENCY(f) {
            out[LANES + f] -= node.shift * out[f + FREQUENCIES];
            out[LANES + f + FREQUENCIES] += node.shift * out[f];
            turn[f] = along;
            turn[f + FREQUENCIES] = across;
        }
        for (int k = 0; k < 3; k++) multiply_rows(1, 0, turn, out + k * LANES);
        multiply_rows(1, 0, turn, out + 2 * LANES);
    }
}

/* Each node's rows become its marginal: they add up to the function. What a node receives from above is its parent's
 * marginal without the message that it sent itself. `for_pairs` needs `kept`, and gives no result. */
INLINE int sweep_down(const Sweep *sweep, int for_pairs)
{
    const TreeJob *job = sweep->job;
    const Kept *kept = sweep->kept;
    double **slots = sweep->slots, *message = sweep->message;
    for (ptrdiff_t j = 0; j < job->n_nodes; j++) {
        ptrdiff_t above = job->parent[j] + 1, count = grid_size(job->nodes[j]);
        ptrdiff_t count_above = grid_size(node_in(job, above));
        int is_leaf = !slots[j + 1];
        double *rows = !is_leaf ? slots[j + 1] : kept ? kept[j + 1].before : sweep->leaf;
        double *sent = kept ? kept[j + 1].message : message;
        if (must_stop(j)) return 0;
        if (!kept && is_leaf) multiply_by_terms(sweep, j, 1, rows);
        if (!kept) cross_edge(sweep, j, 1, rows, sent);
        for (double *restrict row = sent; row < sent + count_above * LANES; row += LANES)
            EACH_FREQUENCY(f) {
                double inverse = 1 / (row[f] * row[f] + row[f + FREQUENCIES] * row[f + FREQUENCIES] + 1e-280);
                row[f] *= inverse;
                row[f + FREQUENCIES] *= -inverse;
            }
        if (for_pairs) {
            if (is_leaf && job->first_term[j + 1] - job->first_term[j] < 2) continue;  /* no pair meets here */
            if (is_leaf) rows = slots[j + 1] = copy_rows(count, rows, kept[j + 1].rows);
            else copy_rows(count, rows, kept[j + 1].before);
        }
        if (kept) product_of_rows(count_above, slots[above], sent, message);
        else multiply_rows(count_above, 0, slots[above], message);
        cross_edge(sweep, j, 0, message, message);
        multiply_rows(count, 0, message, rows);
        if (!for_pairs) weigh_terms(job, j, rows, sweep->weights);
    }
    return 1;
}

INLINE void tree_messages(const TreeJob *job)
{
    Sweep sweep = new_sweep(job, job->mode == WEIGHTED ? new_kept(job, 0) : NULL);
    int ok = sweep.slots && sweep_up(&sweep);
    if (ok) memcpy(job->result, sweep.slots[0], LANES * sizeof(double));
    if (ok && job->mode == WEIGHTED) ok = sweep_down(&sweep, 0);
    free_sweep(&sweep);
    *job->failed = !ok;
}

DISPATCH(tree_messages, TreeJob)
