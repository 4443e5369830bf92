/* The characteristic function of a sum on a tree, weighted by each pair of distinct terms.
 *
 * Given a node, its branches are independent. So the function of a pair is a sum over the grid of the node where their
 * paths meet: its marginal, times each term's mean given that node. Those means are carried towards the roots. */
#pragma once
#include "tree.h"

#define NODES_PER_PAIRS_POLL 16

typedef struct {
    TreeJob tree;                /* in the mode WEIGHTED */
    const ptrdiff_t *index;      /* of each term in `sums` */
    const double *factor;        /* of each term's weight */
    ptrdiff_t n_rules, n_checks;
    const double *rules;         /* rows of LANES multipliers of a pair's function: the rules, and then the checks */
    double *sums;                /* (n_rules, n, n), to whose lower triangles each rule's result is added */
    double *checks;              /* the largest size of each check's result, from 0 */
} PairsJob;

/* For each slot, a list of the terms that have reached it, with their means on its grid. Positions count from 1. */
typedef struct { ptrdiff_t *first, *next; double **mean; } Carried;

INLINE void add_pair(const PairsJob *job, ptrdiff_t i, ptrdiff_t k, ptrdiff_t count, const double *restrict a,
                     const double *restrict b)
{
    double row[LANES];
    for (int part = 0; part < FREQUENCIES; part += FREQUENCIES / 2) {  /* half of them fit the registers */
        double re[FREQUENCIES / 2] = {0}, im[FREQUENCIES / 2] = {0};
        for (ptrdiff_t l = part; l < count * LANES; l += LANES)
            for (int f = 0; f < FREQUENCIES / 2; f++) {
                re[f] = (re[f] + a[l + f] * b[l + f]) - a[l + f + FREQUENCIES] * b[l + f + FREQUENCIES];
                im[f] = (im[f] + a[l + f] * b[l + f + FREQUENCIES]) + a[l + f + FREQUENCIES] * b[l + f];
            }
        memcpy(row + part, re, sizeof re);
        memcpy(row + part + FREQUENCIES, im, sizeof im);
    }
    ptrdiff_t n = job->tree.first_term[job->tree.n_nodes], one = job->index[i], other = job->index[k];
    double *sums = job->sums + (one > other ? one * n + other : other * n + one);
    for (ptrdiff_t r = 0; r < job->n_rules + job->n_checks; r++) {
        double product[LANES], *check = job->checks + (r < job->n_rules ? 0 : r - job->n_rules);
        EACH(l) product[l] = job->rules[r * LANES + l] * row[l];
        if (r < job->n_rules) sums[r * n * n] += lane_sum(product);
        else *check = larger(*check, fabs(lane_sum(product)));
    }
}

/* Pair a term that arrives at a slot with those listed there from `earlier` on, and list it too. */
INLINE void meet(const PairsJob *job, const Sweep *sweep, const Carried *carried, ptrdiff_t slot, ptrdiff_t i,
                 ptrdiff_t earlier)
{
    ptrdiff_t count = grid_size(node_in(&job->tree, slot));
    if (earlier) multiply_rows(count, sweep->slots[slot], carried->mean[i], sweep->message);
    for (ptrdiff_t k = earlier; k; k = carried->next[k - 1])
        add_pair(job, i, k - 1, count, sweep->message, carried->mean[k - 1]);
    carried->next[i] = carried->first[slot];
    carried->first[slot] = i + 1;
}

/* The terms at node j go on to its parent. They share the step's phases and weights. */
INLINE int carry_up(const PairsJob *job, const Sweep *sweep, const Carried *carried, ptrdiff_t j)
{
    Edge edge = edge_above(&job->tree, j, 1);
    ptrdiff_t above = job->tree.parent[j] + 1, count = grid_size(edge.to);
    ptrdiff_t width = (ptrdiff_t)smaller(2 * edge.band / edge.from_stride, 2 * edge.from.half) + 10;
    double *before = sweep->kept[2 * j], *after = sweep->kept[2 * j + 1];
    double *weights = malloc((size_t)(count * width) * sizeof(double));
    Band *bands = malloc((size_t)count * sizeof(Band));
    int ok = weights && bands;
    rotate_rows(sweep, edge.from, edge.from_rate, 1, zero_row, zero_row, before, before);
    rotate_rows(sweep, edge.to, edge.to_rate, edge.size, zero_row, zero_row, after, after);
    for (ptrdiff_t g = 0; g < count && ok; g++) bands[g] = band_at(&edge, g, weights + g * width);
    for (ptrdiff_t earlier = carried->first[above], k = carried->first[j + 1], next; k && ok; k = next) {
        double **mean = carried->mean + k - 1;
        multiply_rows(grid_size(edge.from), before, *mean, sweep->work);
        free(*mean);
        if (!(ok = !!(*mean = new_rows(count)))) break;
        for (ptrdiff_t g = 0; g < count; g++) {
            double row[LANES];
            sum_band(bands[g], weights + g * width, sweep->work, row);
            multiply_rows(1, after + g * LANES, row, *mean + g * LANES);
        }
        next = carried->next[k - 1];
        meet(job, sweep, carried, above, k - 1, earlier);
    }
    free(weights);
    free(bands);
    return ok;
}

INLINE int sweep_pairs(const PairsJob *job, const Sweep *sweep, const Carried *carried)
{
    const TreeJob *tree = &job->tree;
    for (ptrdiff_t j = tree->n_nodes - 1; j >= 0; j--) {
        Node node = tree->nodes[j];
        ptrdiff_t count = grid_size(node);
        if (j % NODES_PER_PAIRS_POLL == 0 && j && is_interrupted()) return 0;
        for (ptrdiff_t i = tree->first_term[j]; i < tree->first_term[j + 1]; i++) {
            Term term = tree->terms[i];
            double along = cos(term.scale * node.shift), across = sin(term.scale * node.shift), *rows;
            if (!(rows = carried->mean[i] = new_rows(count))) return 0;
            for (ptrdiff_t g = 0; g < count; g++, rows += LANES) {
                double size = job->factor[i] * quick_exp(term.scale * (g - node.half) * node.spacing + term.bias);
                EACH_FREQUENCY(f) { rows[f] = size * along; rows[f + FREQUENCIES] = size * across; }
            }
            meet(job, sweep, carried, j + 1, i, carried->first[j + 1]);
        }
        if (!carry_up(job, sweep, carried, j)) return 0;
    }
    return 1;
}

INLINE void tree_pairs(const PairsJob *job)
{
    ptrdiff_t nodes = job->tree.n_nodes, n = job->tree.first_term[nodes];
    ptrdiff_t *lists = calloc((size_t)(nodes + 1 + n), sizeof(ptrdiff_t));
    double **means = calloc((size_t)n, sizeof(double *));
    Sweep sweep = new_sweep(&job->tree, new_kept(&job->tree, PTRDIFF_MAX));
    int ok = lists && means && sweep.kept && sweep.slots && sweep_up(&sweep) && sweep_down(&sweep, 1);
    if (ok) {
        Carried carried = {lists, lists + nodes + 1, means};
        ok = sweep_pairs(job, &sweep, &carried);
    }
    free_sweep(&sweep);
    free_all(means, n);
    free(lists);
    *job->tree.failed = !ok;
}

DISPATCH(tree_pairs, PairsJob)
