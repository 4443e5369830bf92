/* One-dimensional convolution of two tabulated log-densities:
 *     log integral over lo < v < hi of exp(A(v) + B(c + direction * u) + power * u) dv,
 *     u = log|exp(s) + sign * exp(v)|.
 * Sums, differences, products, steps of a walk and tail integrals all take this form.
 * The range is cut at the panel edges of both tables, so that no peak can hide, and the
 * piece with the largest error is refined first. */
#pragma once
#include "dispatch.h"

#define TABLE_TERMS 16
#define NODES 32
#define MAX_PIECES 1024

/* Chebyshev panels. Outside its edges a table is log(0). */
typedef struct { ptrdiff_t n_panels; const double *edges, *series; } Table;

typedef struct {
    Table a, b;
    double sign, direction, power, tolerance;
    ptrdiff_t count;
    const double *arguments;  /* rows of s, c, lo, hi; with sign < 0, the range lies on one side of s */
    const double *rule;       /* (4, NODES): Gauss-Legendre nodes, weights and two null rules */
    double *result;           /* rows of the log integral and its relative error */
} ConvolutionJob;

typedef struct { double lo, hi, log_value, log_error; ptrdiff_t a, b; int measured; } Piece;

INLINE void add_panel(const Table *table, ptrdiff_t panel, const double *restrict x, double *restrict sum)
{
    const double *restrict c = table->series + panel * TABLE_TERMS;
    double lo = table->edges[panel], hi = table->edges[panel + 1];
    double middle = 0.5 * (lo + hi), stretch = 2 / (hi - lo);
    for (int l = 0; l < NODES; l++) {
        double t = clip((x[l] - middle) * stretch, -1.0, 1.0), b1 = 0, b2 = 0;
        UNROLL for (int j = TABLE_TERMS - 1; j > 0; j--) {
            double b0 = 2 * t * b1 + (c[j] - b2);
            b2 = b1;
            b1 = b0;
        }
        sum[l] += t * b1 + (c[0] - b2);
    }
}

INLINE double panel_ceiling(const Table *table, ptrdiff_t panel)
{
    const double *c = table->series + panel * TABLE_TERMS;
    return c[0] + fabs(c[1]) + fabs(c[2]) + fabs(c[3]) + 2 * (fabs(c[4]) + fabs(c[5]));
}

INLINE double combine(double s, double sign, double v)
{
    return larger(s, v) + quick_log1p(larger(sign * quick_exp(-fabs(s - v)), -1 + 0x1p-53));
}

INLINE void measure_piece(const ConvolutionJob *job, double s, double c, Piece *piece)
{
    double v[NODES], w[NODES], f[NODES], half = 0.5 * (piece->hi - piece->lo), middle = piece->lo + half;
    double sign = job->sign, direction = job->direction, power = job->power;
    const double *restrict rule = job->rule;
    for (int l = 0; l < NODES; l++) {
        v[l] = middle + half * rule[l];
        double u = combine(s, sign, v[l]);
        w[l] = c + direction * u;
        f[l] = power * u;
    }
    add_panel(&job->a, piece->a, v, f);
    add_panel(&job->b, piece->b, w, f);
    int peak = 0;
    for (int l = 1; l < NODES; l++) peak = f[l] > f[peak] ? l : peak;
    double top = f[peak], drop = top - smaller(f[peak ? peak - 1 : 0], f[peak < NODES - 1 ? peak + 1 : peak]);
    double value = 0, even = 0, odd = 0;
    for (int l = 0; l < NODES; l++) f[l] = quick_exp(f[l] - top);
    for (int l = 0; l < NODES; l++) {
        value += rule[NODES + l] * f[l];
        even += rule[2 * NODES + l] * f[l];
        odd += rule[3 * NODES + l] * f[l];
    }
    /* The null rules give the Legendre coefficients of degree NODES, and the rule is exact to
     * twice that. The power 1.5, not 2, leaves a margin. A peak that falls between nodes
     * may exceed the best node by as much as its neighbours fall below it. */
    double roughness = larger((fabs(even) + fabs(odd)) / value - 1e-15 * fabs(top), 1e-30);
    piece->log_value = top + quick_log(larger(value * half, 1e-300));
    piece->log_error = piece->log_value + (drop > 8 ? drop : 1.5 * quick_log(roughness));
    piece->measured = 1;
}

/* Cut the range at both tables' edges. Until it is measured, a piece's error is its ceiling. */
INLINE int cut_range(const ConvolutionJob *job, const double *argument, Piece *pieces)
{
    const Table *a = &job->a, *b = &job->b;
    double s = argument[0], c = argument[1], sign = job->sign, direction = job->direction;
    double lo = larger(argument[2], a->edges[0]), hi = smaller(argument[3], a->edges[a->n_panels]);
    if (!(lo < hi)) return 0;
    int below = sign < 0 && lo + hi < 2 * s, rising = (direction > 0) != below, count = 0;
    ptrdiff_t panel_a = locate(a->edges, a->n_panels, lo);
    double v = lo, u = combine(s, sign, v);
    for (ptrdiff_t j = 0; j <= b->n_panels && v < hi; j++) {
        ptrdiff_t edge = rising ? j : b->n_panels - j, panel_b = rising ? edge - 1 : edge;
        double target = (b->edges[edge] - c) * direction, end;
        if (sign > 0 || below) end = (target > s) != below ? combine(s, -1.0, target) : LOG_ZERO;
        else end = combine(s, 1.0, target);
        end = smaller(end, hi);
        if (j == 0 && end > v) {  /* skip what lies outside B */
            v = end;
            u = combine(s, sign, v);
        }
        while (v < end) {
            while (panel_a + 1 < a->n_panels && a->edges[panel_a + 1] <= v) panel_a++;
            double next = smaller(end, a->edges[panel_a + 1]), u_next = combine(s, sign, next);
            if (count == MAX_PIECES) return -1;
            Piece *piece = pieces + count++;
            piece->lo = v;
            piece->hi = next;
            piece->a = panel_a;
            piece->b = panel_b;
            piece->measured = 0;
            piece->log_value = LOG_ZERO;
            piece->log_error = panel_ceiling(a, panel_a) + panel_ceiling(b, panel_b)
                + larger(job->power * u, job->power * u_next) + full_log(next - v);
            v = next;
            u = u_next;
        }
    }
    return count;
}

INLINE void convolve(const ConvolutionJob *job)
{
    Piece pieces[MAX_PIECES];
    double log_tolerance = log(job->tolerance);
    for (ptrdiff_t k = 0; k < job->count; k++) {
        const double *argument = job->arguments + 4 * k;
        int count = cut_range(job, argument, pieces);
        double best = LOG_ZERO, error = LOG_ZERO, total = 0;
        while (count > 0) {
            Piece *worst = pieces;
            best = LOG_ZERO;
            for (int j = 0; j < count; j++) {
                worst = pieces[j].log_error > worst->log_error ? pieces + j : worst;
                best = larger(best, pieces[j].log_value);
            }
            error = worst->log_error;
            if (error - best < log_tolerance) break;
            int fresh = 1;
            Piece *halves[2] = {worst, pieces + count};
            if (worst->measured) {
                if (count == MAX_PIECES) break;
                pieces[count++] = *worst;
                halves[0]->hi = halves[1]->lo = 0.5 * (worst->lo + worst->hi);
                fresh = 2;
            }
            for (int j = 0; j < fresh; j++) measure_piece(job, argument[0], argument[1], halves[j]);
        }
        for (int j = 0; j < count; j++) total += quick_exp(pieces[j].log_value - best);
        job->result[2 * k] = count > 0 ? best + log(total) : -INFINITY;
        job->result[2 * k + 1] = count > 0 ? exp(smaller(error - best, 0.0)) : count < 0;
    }
}

DISPATCH(convolve, ConvolutionJob)
