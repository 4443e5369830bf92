/* Filon's method: the integral of P_n(t) exp(-i kappa t) over [-1, 1] is 2 (-i)^n j_n(kappa), for Legendre's
 * polynomials and the spherical Bessel functions. */
#pragma once
#include "elementary.h"

#define FILON_TERMS 32
/* Past this kappa the integral is two end terms, which cancel between neighbouring panels of a smooth function.
 * They are left out there, because their rounding would not cancel. */
#define FILON_FAR 40.0

/* From the orders 0 and 1. Stable while the order is below |kappa|. */
INLINE void recur_upwards(double kappa, double *values)
{
    for (int n = 1; n + 1 < FILON_TERMS; n++) values[n + 1] = (2 * n + 1) / kappa * values[n] - values[n - 1];
}

INLINE void spherical_bessel(double kappa, double *j)
{
    double ratios[FILON_TERMS], ratio = 0;
    j[0] = kappa == 0 ? 1 : sin(kappa) / kappa;
    j[1] = fabs(kappa) > 1 ? (j[0] - cos(kappa)) / kappa : 0;
    if (fabs(kappa) > FILON_TERMS) {
        recur_upwards(kappa, j);
        return;
    }
    for (int n = FILON_TERMS + 4 + (int)fabs(kappa); n > 0; n--) {
        ratio = kappa / (2 * n + 1 - kappa * ratio + 1e-300);
        if (n < FILON_TERMS) ratios[n] = ratio;
    }
    for (int n = 1 + (fabs(j[1]) > fabs(j[0])); n < FILON_TERMS; n++) j[n] = j[n - 1] * ratios[n];
}

/* Panels are rows of middle, half width and carrier c. The first is always taken whole. */
INLINE int is_far(const double *panels, ptrdiff_t p, double x)
{
    return p > 0 && fabs(panels[3 * p + 1] * (x - panels[3 * p + 2])) > FILON_FAR;
}

/* Per panel and n, the integral over omega of P_n exp(-i omega (x - c)), as pairs. `moments` starts at zero. */
static void filon_moments(const double *panels, ptrdiff_t count, double x, double *moments)
{
    for (ptrdiff_t p = 0; p < count; p++, moments += 2 * FILON_TERMS) {
        double half = panels[3 * p + 1], y = x - panels[3 * p + 2], kappa = half * y;
        double far = is_far(panels, p, x), j[FILON_TERMS], neumann[FILON_TERMS] = {0};
        double lower = !far || !is_far(panels, p - 1, x), upper = !far || (p + 1 < count && !is_far(panels, p + 1, x));
        if (lower + upper == 0) continue;
        spherical_bessel(kappa, j);
        if (lower != upper) {  /* the end terms are the two Hankel functions */
            neumann[0] = -cos(kappa) / kappa;
            neumann[1] = (neumann[0] - sin(kappa)) / kappa;
            recur_upwards(kappa, neumann);
        }
        double re = half * cos(panels[3 * p] * y), im = -half * sin(panels[3 * p] * y);
        for (int n = 0; n < FILON_TERMS; n++) {
            double a = (lower + upper) * j[n], b = (lower - upper) * neumann[n], turned = im;
            moments[2 * n] = a * re - b * im;
            moments[2 * n + 1] = a * im + b * re;
            im = -re;
            re = turned;
        }
    }
}
