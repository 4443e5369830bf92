/* Branch-free elementary functions. A loop over LANES values that calls only these
 * is vectorised by the compiler, for whichever instruction set it is built. */
#pragma once

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(_MSC_VER)
#define INLINE static __forceinline
#define restrict __restrict
#else
#define INLINE static inline __attribute__((always_inline))
#endif

#if defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#define NO_UNROLL
#define NO_JAM
#elif defined(__GNUC__)
#define UNROLL _Pragma("GCC unroll 32")
#define NO_UNROLL _Pragma("GCC unroll 1")  /* a short loop, once unrolled, may not be vectorised */
#define NO_JAM __asm__ volatile("")  /* nor may an inner loop, once two turns of the outer one are jammed together */
#else
#define UNROLL
#define NO_UNROLL
#define NO_JAM
#endif

/* The instruction set in use: see dispatch.h. */
enum { PATH_BASELINE, PATH_AVX2, PATH_AVX512 };
static int active_path = PATH_BASELINE;

/* Points per block: several vectors on every path, which hides the latency of a polynomial. */
#define LANES 64
#define EACH(l) for (int l = 0; l < LANES; l++)

/* Stands for log(0). Unlike -inf, it can be subtracted from itself. */
#define LOG_ZERO (-1e300)
#define LOG_SQRT_2PI 0.91893853320467274178
#define LN2_HIGH 6.93147180369123816490e-01
#define LN2_LOW 1.90821492927058770002e-10
/* Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits. */
#define ROUNDER 6755399441055744.0

/* Fitted to scipy.special on import: see special.py, which also explains the variables. */
#define MILLS_TERMS 24
#define MILLS_PIVOT 5.0
#define PROBIT_TERMS 16
#define PROBIT_PIVOT 2.83
static double mills_series[MILLS_TERMS];
static double probit_series[PROBIT_TERMS];

/* Shorter series, for sampling, and the errors that they leave. */
#define ROUGH_EXP_TERMS 7
#define ROUGH_EXP_ERROR 3e-9
#define ROUGH_LOG_TERMS 9
#define ROUGH_PROBIT_TERMS 8
#define ROUGH_BATCH 256
static double rough_exp_series[ROUGH_EXP_TERMS];
static float rough_log_series[ROUGH_LOG_TERMS], rough_probit_series[ROUGH_PROBIT_TERMS];

INLINE uint64_t bits_of(double x) { uint64_t b; memcpy(&b, &x, 8); return b; }
INLINE double from_bits(uint64_t b) { double x; memcpy(&x, &b, 8); return x; }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double clip(double x, double lo, double hi) { return smaller(larger(x, lo), hi); }

/* exp(x) * 2^(bias - 1023), where the result is a normal number. */
INLINE double biased_exp(double x, uint64_t bias)
{
    double rounded = x * 1.44269504088896340736 + ROUNDER, k = rounded - ROUNDER;
    double r = (x - k * LN2_HIGH) - k * LN2_LOW;
    double p = 1.0 / 479001600;
    p = p * r + 1.0 / 39916800;
    p = p * r + 1.0 / 3628800;
    p = p * r + 1.0 / 362880;
    p = p * r + 1.0 / 40320;
    p = p * r + 1.0 / 5040;
    p = p * r + 1.0 / 720;
    p = p * r + 1.0 / 120;
    p = p * r + 1.0 / 24;
    p = p * r + 1.0 / 6;
    p = p * r + 0.5;
    p = p * r + 1.0;
    p = p * r + 1.0;
    return p * from_bits((bits_of(rounded) + bias) << 52);
}

/* exp(x) for x <= 700, held above exp(-500) so that products stay clear of slow subnormals. */
INLINE double quick_exp(double x) { return biased_exp(larger(x, -500.0), 1023); }

/* The same, within ROUGH_EXP_ERROR. */
INLINE double rough_exp(double x)
{
    double power = larger(x, -500.0) * 1.44269504088896340736, rounded = power + ROUNDER;
    double r = power - (rounded - ROUNDER), p = rough_exp_series[ROUGH_EXP_TERMS - 1];
    UNROLL for (int j = ROUGH_EXP_TERMS - 2; j >= 0; j--) p = p * r + rough_exp_series[j];
    return from_bits(bits_of(p) + (bits_of(rounded) << 52));
}

/* exp(x) with overflow to inf and gradual underflow to 0. */
INLINE double full_exp(double x)
{
    double p = biased_exp(clip(x, -750.0, 712.0), x < 0 ? 1023 + 64 : 1023 - 64);
    return p * (x < 0 ? 0x1p-64 : 0x1p64);
}

/* log(x * 2^-shift) for a positive normal x, from the series of atanh. */
INLINE double shifted_log(double x, double shift)
{
    const uint64_t sqrt_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    uint64_t b = bits_of(x) + (one - sqrt_half);
    double k = from_bits((b >> 52) | 0x4330000000000000ULL) - (0x1p52 + 1023) - shift;
    double m = from_bits((b & 0x000fffffffffffffULL) + sqrt_half);
    double s = (m - 1) / (m + 1), q = s * s, p = 2.0 / 19;
    UNROLL for (int j = 17; j > 1; j -= 2) p = p * q + 2.0 / j;
    return k * LN2_HIGH + (2 * s + (s * q * p + k * LN2_LOW));
}

INLINE double quick_log(double x) { return shifted_log(x, 0.0); }

/* log(x) for positive x, subnormals included. */
INLINE double full_log(double x)
{
    return shifted_log(x * (x < 0x1p-1000 ? 0x1p64 : 1.0), x < 0x1p-1000 ? 64.0 : 0.0);
}

/* log(1 + x). The second term restores what rounding 1 + x lost. */
INLINE double quick_log1p(double x)
{
    double sum = 1 + x;
    return quick_log(sum) + (x - (sum - 1)) / sum;
}

/* Mills' ratio P(Z > x) / phi(x) for x >= 0. */
INLINE double mills(double x)
{
    double inverse = 1 / (x + MILLS_PIVOT), t = (x - MILLS_PIVOT) * inverse;
    double p = mills_series[MILLS_TERMS - 1];
    UNROLL for (int j = MILLS_TERMS - 2; j >= 0; j--) p = p * t + mills_series[j];
    return p * inverse;
}

/* P(Z > x) = normal_tail_factor(x) * exp(normal_tail_exponent(x)), for any x. */
INLINE double normal_tail_exponent(double x) { return x > 0 ? -0.5 * x * x - LOG_SQRT_2PI : 0.0; }
INLINE double normal_tail_factor(double x)
{
    double ratio = mills(fabs(x));
    double complement = 1 - ratio * quick_exp(-0.5 * x * x - LOG_SQRT_2PI);
    return x > 0 ? ratio : complement;
}

/* The x >= 0 with P(Z > x) = p, for 2^-33 <= p <= 1/2. */
INLINE double probit_of_tail(double p)
{
    double w = sqrt(-2 * quick_log(p)), t = (w - PROBIT_PIVOT) / (w + PROBIT_PIVOT);
    double sum = probit_series[PROBIT_TERMS - 1];
    UNROLL for (int j = PROBIT_TERMS - 2; j >= 0; j--) sum = sum * t + probit_series[j];
    return w - sum;
}

/* The same in single precision, within 1e-6. Three short loops overlap better than one long one. */
INLINE void rough_probits_of_tails(int count, float *restrict p)
{
    const uint32_t sqrt_half = 0x3f3504f3u;
    float t[ROUGH_BATCH];
    for (int l = 0; l < count; l++) {
        uint32_t bits, fraction;
        float m, series = rough_log_series[ROUGH_LOG_TERMS - 1];
        memcpy(&bits, p + l, 4);
        bits += 0x3f800000u - sqrt_half;
        fraction = (bits & 0x007fffffu) + sqrt_half;
        memcpy(&m, &fraction, 4);
        UNROLL for (int j = ROUGH_LOG_TERMS - 2; j >= 0; j--) series = series * (m - 1) + rough_log_series[j];
        p[l] = (float)(127 - (int32_t)(bits >> 23)) * 1.38629436f + (m - 1) * series;
    }
    for (int l = 0; l < count; l++) {
        p[l] = sqrtf(p[l]);
        t[l] = (p[l] - (float)PROBIT_PIVOT) / (p[l] + (float)PROBIT_PIVOT);
    }
    for (int l = 0; l < count; l++) {
        float sum = rough_probit_series[ROUGH_PROBIT_TERMS - 1];
        UNROLL for (int j = ROUGH_PROBIT_TERMS - 2; j >= 0; j--) sum = sum * t[l] + rough_probit_series[j];
        p[l] -= sum;
    }
}

/* The x with log P(Z > x) = log_p, however small: Abramowitz and Stegun 26.2.22, then one step of fourth order. */
INLINE double probit_of_log_tail(double log_p)
{
    const double log_half = -0.69314718055994530942;
    double other = quick_log(larger(1 - quick_exp(log_p), 1e-17));
    double target = log_p < log_half ? log_p : other, w = sqrt(-2 * target);
    double x = w - (2.30753 + 0.27061 * w) / (1 + w * (0.99229 + 0.04481 * w));
    double ratio = mills(x), newton = (quick_log(ratio) - 0.5 * x * x - LOG_SQRT_2PI - target) * ratio;
    /* The hazard's first two derivatives over the hazard. Far out, rounding would swamp them. */
    double hazard = 1 / ratio, first = clip(hazard - x, 0.0, 1.0);
    double second = clip(first * (first + hazard) - 1, 0.0, 1.0);
    x += newton * (1 - newton * (0.5 * first - newton * (0.5 * first * first - second * (1.0 / 6))));
    return log_p < log_half ? x : -x;
}

/* Pairwise reductions. Their order is fixed, so they vectorise without reassociation. */
INLINE double lane_sum(const double *restrict x)
{
    double part[8];
    for (int l = 0; l < 8; l++)
        part[l] = ((x[l] + x[l + 8]) + (x[l + 16] + x[l + 24]))
                + ((x[l + 32] + x[l + 40]) + (x[l + 48] + x[l + 56]));
    return ((part[0] + part[4]) + (part[1] + part[5])) + ((part[2] + part[6]) + (part[3] + part[7]));
}

INLINE double lane_max(const double *restrict x)
{
    double part[8];
    for (int l = 0; l < 8; l++)
        part[l] = larger(larger(larger(x[l], x[l + 8]), larger(x[l + 16], x[l + 24])),
                         larger(larger(x[l + 32], x[l + 40]), larger(x[l + 48], x[l + 56])));
    return larger(larger(larger(part[0], part[4]), larger(part[1], part[5])),
                  larger(larger(part[2], part[6]), larger(part[3], part[7])));
}

/* The last j < count with edges[j] <= x, or 0. */
INLINE ptrdiff_t locate(const double *edges, ptrdiff_t count, double x)
{
    ptrdiff_t j = 0;
    while (count > 1) {
        ptrdiff_t half = count / 2;
        j += edges[j + half] <= x ? half : 0;
        count -= half;
    }
    return j;
}
