/* Central moments of a sum on a tree. A node's message is E[exp(t D) | node], where D adds up the deviations of the
 * terms below it from their means. It is held as a power series in t and in y = node / unit. */
#pragma once
#include <stdlib.h>
#include "dispatch.h"

typedef struct {
    ptrdiff_t n_nodes, order, degree;  /* a message has a row of `degree` powers of y for each power of t */
    const ptrdiff_t *parent;
    const ptrdiff_t *first_term;       /* node j has the terms from first_term[j] up to first_term[j + 1] */
    const double *rho, *variance;      /* per node */
    const double *mean, *scale;        /* per term, which is mean * exp(scale * node - scale^2 / 2) */
    const double *heat;                /* (degree, degree): E (y + noise)^(j + 2 m) has heat[m, j] variance^m y^j */
    double unit;
    double *result;                    /* order + 1 central moments, each over its factorial */
    int *failed;                       /* set if memory ran out */
} MomentsJob;

INLINE void add_product(ptrdiff_t degree, double factor, const double *a, const double *b, double *restrict sum)
{
    for (ptrdiff_t i = 0; i < degree; i++)
        for (ptrdiff_t j = 0; j < degree - i; j++) sum[i + j] += factor * a[i] * b[j];
}

/* Every series in t starts with 1, so its row 0 is left at zero. */
INLINE int multiply_series(const MomentsJob *job, const double *factor, double **product)
{
    ptrdiff_t degree = job->degree;
    int is_first = !*product;
    if (is_first && !(*product = calloc((size_t)((job->order + 1) * degree), sizeof(double)))) return 0;
    for (ptrdiff_t k = job->order; k > 0; k--) {
        double *row = *product + k * degree;
        for (ptrdiff_t j = 0; j < degree; j++) row[j] += factor[k * degree + j];
        for (ptrdiff_t i = 1; i < k && !is_first; i++)
            add_product(degree, 1, factor + i * degree, row - i * degree, row);
    }
    return 1;
}

INLINE void term_series(const MomentsJob *job, ptrdiff_t i, double *series)
{
    ptrdiff_t degree = job->degree;
    double scale = job->scale[i], *first = series + degree, power = job->mean[i] * exp(-scale * scale / 2);
    memset(series, 0, (size_t)((job->order + 1) * degree) * sizeof(double));
    first[0] = job->mean[i] * expm1(-scale * scale / 2);
    for (ptrdiff_t j = 1; j < degree; j++) first[j] = power *= scale * job->unit / j;
    for (ptrdiff_t k = 2; k <= job->order; k++)
        add_product(degree, 1.0 / k, first, series + (k - 1) * degree, series + k * degree);
}

INLINE void step_series(const MomentsJob *job, ptrdiff_t node, const double *restrict given, double *restrict series)
{
    ptrdiff_t degree = job->degree;
    memset(series, 0, (size_t)((job->order + 1) * degree) * sizeof(double));
    for (ptrdiff_t row = degree; row <= job->order * degree; row += degree) {
        double power = 1;
        for (ptrdiff_t m = 0; 2 * m < degree; m++, power *= job->variance[node])
            for (ptrdiff_t j = 0; j < degree - 2 * m; j++)
                series[row + j] += power * job->heat[m * degree + j] * given[row + j + 2 * m];
        power = 1;
        for (ptrdiff_t j = 0; j < degree; j++, power *= job->rho[node]) series[row + j] *= power;
    }
}

INLINE void tree_moments(const MomentsJob *job)
{
    ptrdiff_t count = job->n_nodes;
    double **slots = calloc((size_t)count + 1, sizeof(double *));  /* the first gathers the roots */
    double *series = malloc((size_t)((job->order + 1) * job->degree) * sizeof(double));
    int ok = slots && series;
    for (ptrdiff_t j = count - 1; j >= 0 && ok; j--) {
        for (ptrdiff_t i = job->first_term[j]; i < job->first_term[j + 1] && ok; i++) {
            term_series(job, i, series);
            ok = multiply_series(job, series, slots + j + 1);
        }
        if (!slots[j + 1]) continue;
        step_series(job, j, slots[j + 1], series);
        free(slots[j + 1]);
        slots[j + 1] = NULL;
        ok = ok && multiply_series(job, series, slots + job->parent[j] + 1);
    }
    for (ptrdiff_t k = 0; k <= job->order && ok && slots[0]; k++) job->result[k] = k ? slots[0][k * job->degree] : 1;
    for (ptrdiff_t j = 0; j <= count && slots; j++) free(slots[j]);
    free(slots);
    free(series);
    *job->failed = !ok;
}

DISPATCH(tree_moments, MomentsJob)
