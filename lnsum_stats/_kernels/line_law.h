/* The standard law of the coordinate along a line: normal, or Student's t. */
#pragma once
#include "elementary.h"

/* With h = 1 + r^2 / df and q = |r| / sqrt(h), the tail beyond |r| is h^(-df / 2) F(q), and F tends to the normal
 * density at 0 times Mills' ratio. `series` is (q + MILLS_PIVOT) F(q), in Chebyshev polynomials: see radial.py. */
#define STUDENT_TERMS 26
typedef struct {
    double df, log_peak;
    const double *series;
    ptrdiff_t n_nodes;
    const double *nodes;  /* of the law as a mixture of normals: rows of scale, log weight, and df / 2 (scale^-2 - 1) */
} StudentLaw;

/* On each line, t is `scale` times a standard variable, with this weight. */
typedef struct { double scale[LANES], inverse[LANES], log_weight[LANES]; } Spread;

/* P(T > r) = factor * exp(exponent), for r of either sign. */
typedef struct { double exponent[LANES], factor[LANES], log_density[LANES]; } Beyond;

INLINE void normal_beyond(const double *restrict r, Beyond *restrict out)
{
    EACH(l) {
        out->exponent[l] = normal_tail_exponent(r[l]);
        out->factor[l] = normal_tail_factor(r[l]);
        out->log_density[l] = -0.5 * r[l] * r[l] - LOG_SQRT_2PI;
    }
}

INLINE void student_beyond(const StudentLaw *law, const double *restrict r, Beyond *restrict out)
{
    double df = law->df, log_peak = law->log_peak, inverse_df = 1 / df, span = 2 + 2 * MILLS_PIVOT / sqrt(df);
    double log_h[LANES], inverse[LANES], twice[LANES], last[LANES], before[LANES];
    EACH(l) {
        double square = r[l] * r[l] * inverse_df, q = fabs(r[l]) / sqrt(1 + square);
        log_h[l] = quick_log1p(square);
        inverse[l] = 1 / (q + MILLS_PIVOT);
        twice[l] = 2 * (span * q * inverse[l] - 1);
        last[l] = before[l] = 0;
    }
    for (int j = STUDENT_TERMS - 1; j > 0; j -= 2) {  /* Clenshaw's recurrence, two steps at a time */
        double odd = law->series[j], even = law->series[j - 1];
        EACH(l) {
            before[l] = odd + twice[l] * last[l] - before[l];
            last[l] = even + twice[l] * before[l] - last[l];
        }
    }
    EACH(l) {
        double factor = (last[l] - 0.5 * twice[l] * before[l]) * inverse[l], exponent = -0.5 * df * log_h[l];
        double complement = 1 - factor * quick_exp(exponent);
        out->exponent[l] = r[l] > 0 ? exponent : 0.0;
        out->factor[l] = r[l] > 0 ? factor : complement;
        out->log_density[l] = log_peak + exponent - 0.5 * log_h[l];
    }
}

/* Node k of the mixture, for the mass outward of t. Given T = r the scale is sqrt(h) times as large, so the nodes
 * move by that factor, if they may. */
INLINE void student_node(const StudentLaw *law, ptrdiff_t k, const Spread *restrict whole, const double *restrict t,
                         const double *restrict outward, double may_move, Spread *restrict part)
{
    double df = law->df, scale = law->nodes[3 * k], log_weight = law->nodes[3 * k + 1], tilt = law->nodes[3 * k + 2];
    EACH(l) {
        double r = larger(may_move * outward[l] * t[l] * whole->inverse[l], 0.0), square = r * r / df;
        double share = square / (1 + square);
        part->scale[l] = smaller(whole->scale[l] * scale * sqrt(1 + square), 1e140);
        part->inverse[l] = 1 / part->scale[l];
        part->log_weight[l] = log_weight + share * tilt - 0.5 * df * (quick_log1p(square) - share);
    }
}
