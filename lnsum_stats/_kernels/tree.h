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
#define PI_HIGH 3.14159265346825122833
#define PI_LOW 1.21542010130123844986e-10

/* The grid has the points (g - half) spacing + i shift, for g from 0 to 2 half. A step from the parent is followed
 * for `band` standard deviations. The grid's reach, less `margin`, is that of a standard normal. */
typedef struct { double rho, variance, spacing, half, shift, band, margin; } Node;

/* With g = exp(scale node + bias) - centred, where `centred` is 0 or 1, a term's factor is
 * exp((i omega size - damping) g + tilt scale node). */
typedef struct { double size, scale, bias, centred, damping, tilt; } Term;

/* The result is the function less 1; or the function, and then two rows per term, weighted by exp(scale node + bias)
 * and by the node too; or the function over exp(log_scale), for which the first frequency must be 0. */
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

/* Messages are stored less `unit`. With a unit of 1, the small changes that many terms make keep their digits.
 * With 0, small messages keep theirs, and can be divided by. */
typedef struct { const TreeJob *job; double unit, *weights, *work, *message; } Sweep;

/* Slot 0 is the one point above all roots, and slot j + 1 is node j. */
INLINE Node node_in(const TreeJob *job, ptrdiff_t slot)
{
    Node above = {0, 1, 1, 0, 0, 0, 0};
    return slot ? job->nodes[slot - 1] : above;
}

INLINE ptrdiff_t grid_size(Node node) { return 2 * (ptrdiff_t)node.half + 1; }
INLINE double *new_rows(ptrdiff_t count) { return malloc((size_t)count * LANES * sizeof(double)); }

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

INLINE void multiply_row(double unit, const double *restrict factor, double *restrict row)
{
    EACH_FREQUENCY(f) {
        double a = row[f], b = row[f + FREQUENCIES], c = factor[f], d = factor[f + FREQUENCIES];
        row[f] = unit * (a + c) + (a * c - b * d);
        row[f + FREQUENCIES] = unit * (b + d) + (a * d + b * c);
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
            else multiply_row(unit, factor, rows + g * LANES);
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

/* The sum over the grid `from` of exp(-(stride (g - half) - centre)^2 / 2) in[g], within a band. */
INLINE void smooth_row(const Sweep *sweep, Node from, double stride, double centre, double band,
                       const double *restrict in, double *restrict out)
{
    double lowest = clip(ceil((centre - band) / stride), -from.half, from.half + 1);
    int count = (int)(clip(floor((centre + band) / stride), -from.half - 1, from.half) - lowest) + 1;
    double *restrict weights = sweep->weights;
    for (int g = 0; g < ((count + 7) & ~7); g++) {
        double distance = stride * (lowest + g) - centre;
        weights[g] = quick_exp(-0.5 * distance * distance);
    }
    in += (ptrdiff_t)(lowest + from.half) * LANES;
    for (int part = 0; part < LANES; part += FREQUENCIES) {
        double sum[FREQUENCIES] = {0};
        for (ptrdiff_t g = 0; g < count; g++) EACH_FREQUENCY(f) sum[f] += weights[g] * in[g * LANES + part + f];
        EACH_FREQUENCY(f) out[part + f] = sum[f];
    }
}

/* The Gaussian step between node j and its parent, in either direction. Where the two shifts do not match, its density
 * is a real one times a phase for each side. Since it integrates to 1, a constant can go round it without error. */
INLINE void cross_edge(const Sweep *sweep, ptrdiff_t j, int upwards, const double *in, double *out)
{
    const double zeros[LANES] = {0};
    Node child = sweep->job->nodes[j], parent = node_in(sweep->job, sweep->job->parent[j] + 1);
    Node from = upwards ? child : parent, to = upwards ? parent : child;
    double sd = sqrt(child.variance), mismatch = (child.shift - child.rho * parent.shift) / sd, constant[LANES];
    double strides[2] = {child.spacing / sd, larger(child.rho * parent.spacing / sd, 1e-100)};
    double rates[2] = {-mismatch * strides[0], mismatch * strides[1]};
    EACH(l) constant[l] = sweep->unit * in[(ptrdiff_t)from.half * LANES + l];
    rotate_rows(sweep, from, rates[!upwards], 1, constant, zeros, in, sweep->work);
    for (ptrdiff_t g = 0; g < grid_size(to); g++) {
        /* Far out, the parent's own density leaves less room for the step. */
        double spent = upwards ? larger(fabs(g - to.half) * to.spacing - to.margin, 0.0) : 0.0;
        double band = sqrt(larger(child.band * child.band - spent * spent, 0.0));
        smooth_row(sweep, from, strides[!upwards], strides[upwards] * (g - to.half), band, sweep->work, out + g * LANES);
    }
    double size = strides[0] * exp(0.5 * mismatch * mismatch - LOG_SQRT_2PI);
    rotate_rows(sweep, to, rates[upwards], size, zeros, constant, out, out);
}

/* Leaves the product of its terms and messages in slot 0, and for a sweep back in each slot that has children. */
INLINE int sweep_up(const Sweep *sweep, double **slots, double *leaf)
{
    const TreeJob *job = sweep->job;
    for (ptrdiff_t j = job->n_nodes - 1; j >= 0; j--) {
        ptrdiff_t above = job->parent[j] + 1, count = grid_size(node_in(job, above));
        double *rows = slots[j + 1] ? slots[j + 1] : leaf;
        int is_first = !slots[above];
        if (must_stop(j) || (is_first && !(slots[above] = new_rows(count)))) return 0;
        multiply_by_terms(sweep, j, rows == leaf, rows);
        cross_edge(sweep, j, 1, rows, is_first ? slots[above] : sweep->message);
        for (ptrdiff_t g = 0; g < count && !is_first; g++)
            multiply_row(sweep->unit, sweep->message + g * LANES, slots[above] + g * LANES);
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

INLINE void weigh_terms(const TreeJob *job, ptrdiff_t j, const double *rows)
{
    Node node = job->nodes[j];
    for (ptrdiff_t i = job->first_term[j]; i < job->first_term[j + 1]; i++) {
        Term term = job->terms[i];
        double plain[LANES] = {0}, moment[LANES] = {0}, turn[LANES], *out = job->result + (1 + 2 * i) * LANES;
        for (ptrdiff_t g = 0; g < grid_size(node); g++) {
            double z = (g - node.half) * node.spacing, size = quick_exp(term.scale * z + term.bias);
            EACH(l) {
                plain[l] += size * rows[g * LANES + l];
                moment[l] += size * z * rows[g * LANES + l];
            }
        }
        double along = cos(term.scale * node.shift), across = sin(term.scale * node.shift);
        EACH_FREQUENCY(f) {
            moment[f] -= node.shift * plain[f + FREQUENCIES];
            moment[f + FREQUENCIES] += node.shift * plain[f];
            turn[f] = along;
            turn[f + FREQUENCIES] = across;
        }
        EACH(l) { out[l] = plain[l]; out[l + LANES] = moment[l]; }
        for (int k = 0; k < 2; k++) multiply_row(0, turn, out + k * LANES);
    }
}

/* Each node's rows become its marginal: they add up to the function. What a node receives from above is its parent's
 * marginal without the message that it sent itself. */
INLINE int sweep_down(const Sweep *sweep, double **slots, double *leaf)
{
    const TreeJob *job = sweep->job;
    for (ptrdiff_t j = 0; j < job->n_nodes; j++) {
        ptrdiff_t above = job->parent[j] + 1;
        double *rows = slots[j + 1] ? slots[j + 1] : leaf, *message = sweep->message;
        if (must_stop(j)) return 0;
        if (rows == leaf) multiply_by_terms(sweep, j, 1, rows);
        cross_edge(sweep, j, 1, rows, message);
        for (ptrdiff_t g = 0; g < grid_size(node_in(job, above)); g++) {
            double *restrict row = message + g * LANES;
            EACH_FREQUENCY(f) {
                double inverse = 1 / (row[f] * row[f] + row[f + FREQUENCIES] * row[f + FREQUENCIES] + 1e-280);
                row[f] *= inverse;
                row[f + FREQUENCIES] *= -inverse;
            }
            multiply_row(0, slots[above] + g * LANES, row);
        }
        cross_edge(sweep, j, 0, message, message);
        for (ptrdiff_t g = 0; g < grid_size(job->nodes[j]); g++) multiply_row(0, message + g * LANES, rows + g * LANES);
        weigh_terms(job, j, rows);
    }
    return 1;
}

INLINE void tree_messages(const TreeJob *job)
{
    ptrdiff_t largest = 1;
    for (ptrdiff_t j = 0; j < job->n_nodes; j++)
        largest = grid_size(job->nodes[j]) > largest ? grid_size(job->nodes[j]) : largest;
    double **slots = calloc((size_t)job->n_nodes + 1, sizeof(double *)), *scratch = new_rows(4 * largest + 1);
    int ok = slots && scratch;
    if (ok) {
        double *leaf = scratch + (-(uintptr_t)scratch & 63) / sizeof(double);  /* on a cache line */
        ptrdiff_t size = largest * LANES;
        Sweep sweep = {job, job->mode == LESS_ONE, leaf + 3 * size, leaf + size, leaf + 2 * size};
        ok = sweep_up(&sweep, slots, leaf);
        if (ok) memcpy(job->result, slots[0], LANES * sizeof(double));
        if (ok && job->mode == WEIGHTED) ok = sweep_down(&sweep, slots, leaf);
    }
    for (ptrdiff_t j = 0; j <= job->n_nodes && slots; j++) free(slots[j]);
    free(slots);
    free(scratch);
    *job->failed = !ok;
}

DISPATCH(tree_messages, TreeJob)
