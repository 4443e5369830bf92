/* The characteristic function of a sum on a tree, weighted by each pair of distinct terms.
 *
 * Given a node, its branches are independent. So the function of a pair is a sum over the grid of the node where their
 * paths meet: its marginal, times each term's mean given that node. Those means are carried towards the roots. */
#pragma once
#include "tree_means.h"

#define NODES_PER_PAIRS_POLL 16
/* A list is compressed once it holds so many functions more than twice its rank, if it has so many steps to go. */
#define SPARE_MEANS 4
#define STEPS_TO_GAIN 6

typedef struct {
    TreeJob tree;                /* in the mode WEIGHTED */
    const ptrdiff_t *index;      /* of each term in `sums` */
    const double *factor;        /* of each term's weight */
    ptrdiff_t n_rules, n_checks;
    const double *rules;         /* rows of LANES multipliers of a pair's function: the rules, and then the checks */
    double *sums;                /* (n_rules, n, n), to whose lower triangles each rule's result is added */
    double *checks;              /* the largest size of each check's result, from 0 */
    double tolerance;            /* of a pair's function in each compression, for factors up to 1 */
} PairsJob;

INLINE void add_pair(const PairsJob *job, ptrdiff_t i, ptrdiff_t k, const double *row)
{
    ptrdiff_t n = job->tree.first_term[job->tree.n_nodes], one = job->index[i], other = job->index[k];
    double *sums = job->sums + (one > other ? one * n + other : other * n + one);
    for (ptrdiff_t r = 0; r < job->n_rules + job->n_checks; r++) {
        double product[LANES], *check = job->checks + (r < job->n_rules ? 0 : r - job->n_rules);
        EACH(l) product[l] = job->rules[r * LANES + l] * row[l];
        if (r < job->n_rules) sums[r * n * n] += lane_sum(product);
        else *check = larger(*check, fabs(lane_sum(product)));
    }
}

/* Pairs each term that arrives at a slot with each one there, and moves it to their list. */
INLINE int meet(const PairsJob *job, const Sweep *sweep, ptrdiff_t slot, Means *arrived, Means *there)
{
    ptrdiff_t count = grid_size(node_in(&job->tree, slot));
    if (arrived->terms > there->terms) {
        Means longer = *arrived;
        *arrived = *there;
        *there = longer;
    }
    if (!expand_means(arrived, count)) return 0;
    for (Mean *earlier = there->first, *mean; (mean = arrived->first); there->terms++) {
        product_of_rows(count, sweep->slots[slot], mean->rows, sweep->message);
        evaluate_means(earlier, count, sweep->message);
        for (const Mean *other = earlier; other; other = other->next)
            if (other->term >= 0) add_pair(job, mean->term, other->term, other->value);
        arrived->first = mean->next;
        mean->next = there->first;
        there->first = mean;
    }
    return 1;
}

/* An error in a mean at node j is multiplied by the product of all below the node, and by the message from above under
 * another term's weight. That message is at most a normal density, moved by the term's loading. */
INLINE int compress_if_worth_it(const PairsJob *job, const Sweep *sweep, ptrdiff_t j, Means *means)
{
    Node node = job->tree.nodes[j];
    ptrdiff_t held = 0, steps = 0, count = grid_size(node);
    EACH_HELD(mean, means->first) held++;
    for (ptrdiff_t k = j; k >= 0 && steps < STEPS_TO_GAIN; k = job->tree.parent[k]) steps++;
    if (held < 2 * means->rank + SPARE_MEANS || steps < STEPS_TO_GAIN) return 1;
    double mass = 0, *restrict weights = sweep->weights;
    for (ptrdiff_t g = 0; g < count; g++) {
        const double *restrict re = sweep->kept[j + 1].before + g * LANES, *restrict im = re + FREQUENCIES;
        double z = larger(fabs(g - node.half) * node.spacing - node.margin / 2, 0.0);
        double above = node.spacing * exp((node.shift * node.shift - z * z) / 2 - LOG_SQRT_2PI);
        EACH_FREQUENCY(f) weights[g * FREQUENCIES + f] = above * (re[f] * re[f] + im[f] * im[f]);
        mass += above;
    }
    return compress_means(means, held, count, weights, job->tolerance / sqrt(mass), sweep->work);
}

/* The means at node j go on to its parent's grid. They share the step's phases and weights. */
INLINE int carry_up(const PairsJob *job, const Sweep *sweep, ptrdiff_t j, Means *means)
{
    Edge edge = edge_above(&job->tree, j, 1);
    ptrdiff_t count = grid_size(edge.to), blocks = (count + BAND_ROWS - 1) / BAND_ROWS;
    double span = (2 * edge.band + (BAND_ROWS - 1) * edge.to_stride) / edge.from_stride;
    ptrdiff_t width = BAND_ROWS * ((ptrdiff_t)smaller(span, 2 * edge.from.half) + 10);
    double *before = sweep->kept[j + 1].before, *after = sweep->kept[j + 1].message;
    double *weights = malloc((size_t)(blocks * width) * sizeof(double));
    Band *bands = malloc((size_t)blocks * sizeof(Band));
    int ok = weights && bands;
    rotate_rows(sweep, edge.from, edge.from_rate, 1, zero_row, zero_row, before, before);
    rotate_rows(sweep, edge.to, edge.to_rate, edge.size, zero_row, zero_row, after, after);
    for (ptrdiff_t b = 0; b < blocks && ok; b++) bands[b] = band_at(&edge, b * BAND_ROWS, weights + b * width);
    EACH_HELD(mean, means->first) {
        product_of_rows(grid_size(edge.from), before, mean->rows, sweep->work);
        free(mean->rows);
        if (!(ok = (mean->rows = new_rows(count)) && ok)) break;
        for (ptrdiff_t b = 0, g = 0; b < blocks; b++, g += BAND_ROWS)
            sum_band(bands[b], weights + b * width, sweep->work, count - g, mean->rows + g * LANES);
        multiply_rows(count, 0, after, mean->rows);
    }
    free(weights);
    free(bands);
    return ok;
}

/* `lists` has one for each slot, and a last one for a new term. */
INLINE int sweep_pairs(const PairsJob *job, const Sweep *sweep, Means *lists)
{
    const TreeJob *tree = &job->tree;
    for (ptrdiff_t j = tree->n_nodes - 1; j >= 0; j--) {
        Node node = tree->nodes[j];
        ptrdiff_t count = grid_size(node), above = tree->parent[j] + 1;
        Means *here = lists + j + 1, *fresh = lists + tree->n_nodes + 1;
        if (j % NODES_PER_PAIRS_POLL == 0 && j && is_interrupted()) return 0;
        for (ptrdiff_t i = tree->first_term[j]; i < tree->first_term[j + 1]; i++) {
            Term term = tree->terms[i];
            if (!new_mean(&fresh->first, i, count)) return 0;
            double along = cos(term.scale * node.shift), across = sin(term.scale * node.shift);
            double *rows = fresh->first->rows;
            for (ptrdiff_t g = 0; g < count; g++, rows += LANES) {
                double size = job->factor[i] * quick_exp(term.scale * (g - node.half) * node.spacing + term.bias);
                EACH_FREQUENCY(f) { rows[f] = size * along; rows[f + FREQUENCIES] = size * across; }
            }
            fresh->terms = 1;
            if (!meet(job, sweep, j + 1, fresh, here)) return 0;
        }
        if (!compress_if_worth_it(job, sweep, j, here) || !carry_up(job, sweep, j, here)) return 0;
        if (!meet(job, sweep, above, here, lists + above)) return 0;
    }
    return 1;
}

INLINE void tree_pairs(const PairsJob *job)
{
    ptrdiff_t count = job->tree.n_nodes + 2;
    Means *lists = calloc((size_t)count, sizeof(Means));
    Sweep sweep = new_sweep(&job->tree, new_kept(&job->tree, 1));
    int ok = lists && sweep.kept && sweep.slots && sweep_up(&sweep) && sweep_down(&sweep, 1);
    *job->tree.failed = !(ok && sweep_pairs(job, &sweep, lists));
    for (ptrdiff_t k = 0; k < count && lists; k++)
        while (lists[k].first) remove_mean(&lists[k].first);
    free_sweep(&sweep);
    free(lists);
}

DISPATCH(tree_pairs, PairsJob)
