/* Exponential, logarithm and the gamma family, lane by lane. */
#pragma once
#include "vec.h"

/* log 2, split so that an exponent times the high part is exact. */
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33
#define HALF_LOG_2PI 0.91893853320467274178

/* exp(x), with x held to [-708, 709] so that the result is a normal number. */
INLINE vec vec_exp(vec x) {
    static const double taylor[] = {
        1.0, 1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720, 1.0 / 5040,
        1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};
    x = choose(less(x, splat(-708)), splat(-708), x);
    x = choose(less(splat(709), x), splat(709), x);
    /* Adding 1.5 * 2^52 rounds to an integer and leaves it in the low bits. */
    vec rounded = x * 1.4426950408889634 + 0x1.8p52;
    vec power = rounded - 0x1.8p52;
    vec rest = (x - power * LN2_HIGH) - power * LN2_LOW;
    return POLYNOMIAL(rest, taylor) * as_vec((as_bits(rounded) + 1023) << 52);
}

/* power * log 2 + 2 atanh(s), for |s| <= 0.172. */
INLINE vec log_from_ratio(vec power, vec s) {
    static const double taylor[] = {2.0,      2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,
                                    2.0 / 11, 2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19};
    return power * 0.69314718055994530942 + s * POLYNOMIAL(s * s, taylor);
}

/* log(x), for a positive normal x. */
INLINE vec vec_log(vec x) {
    /* The offset makes the mantissa fall in [sqrt(1/2), sqrt(2)). */
    bits one = as_bits(splat(1)), root_half = as_bits(splat(0.70710678118654752));
    bits exponent = (as_bits(x) + (one - root_half)) >> 52;
    vec mantissa = as_vec(as_bits(x) - (exponent << 52) + one);
    vec power = as_vec(exponent | as_bits(splat(0x1p52))) - (0x1p52 + 1023);
    return log_from_ratio(power, (mantissa - 1.0) / (mantissa + 1.0));
}

/* log(1 + x), for x in [0, 1]. */
INLINE vec vec_log1p(vec x) {
    vec power = choose(less(splat(0.41421356237309505), x), splat(1), splat(0));
    return log_from_ratio(power, (x - power) / (x + 2.0 + power));
}

/* The gamma family less its leading terms. Those cancel exactly in a Beta
 * density, so leaving them out keeps it accurate at any precision. */
typedef struct {
    vec log_gamma; /* lgamma(x) - (x log x - x) */
    vec digamma;   /* x (digamma(x) - log x)    */
    vec trigamma;  /* x^2 trigamma(x) - x       */
} Remainders;

/* Stirling's series, for x = 1 / inverse >= 8. */
INLINE Remainders stirling(vec inverse, vec log_x) {
    static const double log_gamma[] = {1.0 / 12,   -1.0 / 360,      1.0 / 1260, -1.0 / 1680,
                                       1.0 / 1188, -691.0 / 360360, 1.0 / 156};
    static const double digamma[] = {1.0 / 12,  -1.0 / 120,     1.0 / 252, -1.0 / 240,
                                     1.0 / 132, -691.0 / 32760, 1.0 / 12};
    static const double trigamma[] = {1.0 / 6,  -1.0 / 30,     1.0 / 42, -1.0 / 30,
                                      5.0 / 66, -691.0 / 2730, 7.0 / 6};
    vec square = inverse * inverse;
    return (Remainders){HALF_LOG_2PI - 0.5 * log_x + inverse * POLYNOMIAL(square, log_gamma),
                        -0.5 - inverse * POLYNOMIAL(square, digamma),
                        0.5 + inverse * POLYNOMIAL(square, trigamma)};
}

/* Takes log x from the caller, who still knows it when x has underflowed. */
INLINE Remainders gamma_remainders(vec x, vec log_x) {
    bits small = less(x, splat(8));
    if (!any(small)) return stirling(1.0 / x, log_x);

    /* Small lanes step up by 8, through (x + 1) ... (x + 7) and its derivatives. */
    static const double rising[] = {5040, 13068, 13132, 6769, 1960, 322, 28, 1};
    static const double rising_1[] = {13068, 26264, 20307, 7840, 1610, 168, 7};
    static const double rising_2[] = {26264, 40614, 23520, 6440, 840, 42};
    vec low = choose(small, x, splat(0)), high = choose(small, x + 8.0, x);
    vec product = choose(small, POLYNOMIAL(low, rising), splat(1));
    vec both = 1.0 / (high * product), inverse = both * product, over_product = both * high;
    vec log_high = vec_log(high);
    vec harmonic = POLYNOMIAL(low, rising_1) * over_product;
    vec harmonic_2 = harmonic * harmonic - POLYNOMIAL(low, rising_2) * over_product;

    Remainders far = stirling(inverse, log_high);
    vec log_gamma =
        far.log_gamma + high * log_high - 8.0 - (low + 1.0) * log_x - vec_log(product);
    vec digamma = low * (far.digamma * inverse + log_high - harmonic - log_x) - 1.0;
    vec trigamma =
        low * low * ((far.trigamma * inverse + 1.0) * inverse + harmonic_2) + 1.0 - low;
    return (Remainders){choose(small, log_gamma, far.log_gamma),
                        choose(small, digamma, far.digamma),
                        choose(small, trigamma, far.trigamma)};
}
