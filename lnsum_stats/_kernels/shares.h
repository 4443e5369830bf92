/* The logs of two sums of exponentials, and each term's share of its own: the inner step of the search for design points. */
#pragma once
#include "dispatch.h"

typedef struct {
    ptrdiff_t n_rows, n_terms, n_first;  /* the first sum takes the first terms of a row */
    const double *level;                 /* per term */
    double *values;                      /* (n_rows, n_terms): what adds to the levels, and on exit the shares */
    double *ratio;                       /* per row: the log of the first sum over the second */
} SharesJob;

INLINE double to_shares(ptrdiff_t count, const double *restrict level, double *restrict values)
{
    double top = -INFINITY, total = 0;
    for (ptrdiff_t i = 0; i < count; i++) top = larger(top, values[i] += level[i]);
    for (ptrdiff_t i = 0; i < count; i++) values[i] = full_exp(values[i] - top);
    for (ptrdiff_t i = 0; i < count; i++) total += values[i];
    for (ptrdiff_t i = 0; i < count; i++) values[i] /= total;
    return top + log(total);
}

INLINE void log_ratios(const SharesJob *job)
{
    ptrdiff_t first = job->n_first;
    for (ptrdiff_t r = 0; r < job->n_rows; r++) {
        double *row = job->values + r * job->n_terms;
        job->ratio[r] = to_shares(first, job->level, row)
            - to_shares(job->n_terms - first, job->level + first, row + first);
    }
}

DISPATCH(log_ratios, SharesJob)
