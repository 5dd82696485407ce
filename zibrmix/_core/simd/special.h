/* Exponential, logarithm and the gamma family, lane by lane. */
#pragma once
#include "vec.h"

/* log 2, split so that an exponent times the high part is exact. */
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33
#define HALF_LOG_2PI 0.91893853320467274178
#define TINY 1e-280 /* any count can be divided by it */

INLINE vec at_least(vec x, double least) { return choose(less(x, splat(least)), splat(least), x); }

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

/* exp(x) - 1, for x <= 0. */
INLINE vec vec_expm1(vec x) {
    static const double taylor[] = {
        1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720, 1.0 / 5040, 1.0 / 40320,
        1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};
    vec small = at_least(x, -0.25);
    return choose(less(x, small), vec_exp(x) - 1.0, small * POLYNOMIAL(small, taylor));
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

/* log(1 + x), for any finite x >= 0. The second term restores what the sum rounded off. */
INLINE vec vec_wide_log1p(vec x) {
    vec sum = 1.0 + x;
    return vec_log(sum) + (x - (sum - 1.0)) / sum;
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

/* For x < 8, from ratios of polynomials for lgamma(1 + x) / x + 1, digamma(1 + x) + 1 and
 * trigamma(1 + x). benchmarks/generators/gamma_ratios.py fits them. */
INLINE Remainders near_zero(vec x, vec log_x) {
    static const double log_gamma[] = {
        0.4227843350984672, 3.1672414006277667, 9.825098324295583, 16.896294131965817,
        17.98925888021069, 12.444370359296135, 5.676840267258023, 1.689151315400176,
        0.3155784948881839, 0.03437126289348525, 0.001916618271596429, 4.3312707976831404e-05,
        2.3472742152082547e-07};
    static const double digamma[] = {
        0.42278433509846747, 3.989708434051777, 13.585153432391524, 24.282813189518624,
        26.154764874829414, 18.023736606805773, 8.109466572787786, 2.362462069597584,
        0.42941054782002136, 0.04523279633316724, 0.0024257328649008466, 5.242192005116161e-05,
        2.6910314694042735e-07};
    static const double trigamma[] = {
        1.6449340668482253, 6.718738947408431, 11.95209432070951, 12.109710585402933,
        7.659880119434434, 3.1165750819723175, 0.8103482174885235, 0.12950297153711088,
        0.011764559687937512, 0.0005299580746806051, 9.2238374877659e-06, 3.437387052631081e-08,
        3.268936379808744e-14};
    static const double denominator[] = {
        1.0, 5.546029435214464, 13.397747058196288, 18.517058742979522, 16.165711788560866,
        9.280288817621683, 3.5320522392031455, 0.8760576183065456, 0.13542909025137234,
        0.012030298390152697, 0.0005345735626060423, 9.240978961963533e-06,
        3.43756854090642e-08};
    vec factor = x / POLYNOMIAL(x, denominator), x_log_x = x * log_x;
    return (Remainders){factor * POLYNOMIAL(x, log_gamma) - (x_log_x + log_x),
                        factor * POLYNOMIAL(x, digamma) - (x_log_x + x + 1.0),
                        factor * (x * POLYNOMIAL(x, trigamma)) + (1.0 - x)};
}

/* Takes log x from the caller, who still knows it when x has underflowed. */
INLINE Remainders gamma_remainders(vec x, vec log_x) {
    bits small = less(x, splat(8));
    if (!any(small)) return stirling(1.0 / x, log_x);
    Remainders near = near_zero(x, log_x);
    if (!any(~small)) return near;
    Remainders far = stirling(1.0 / x, log_x);
    return (Remainders){choose(small, near.log_gamma, far.log_gamma),
                        choose(small, near.digamma, far.digamma),
                        choose(small, near.trigamma, far.trigamma)};
}

/* The rising factorial, lgamma(x + k) - lgamma(x), for a whole k >= 0. The terms that grow
 * with k are left to the caller, in whose density they cancel. */
typedef struct {
    vec value;  /* lgamma(x + k) - lgamma(x) - k log(x + k) + k */
    vec first;  /* x (digamma(x + k) - digamma(x))              */
    vec second; /* x^2 (trigamma(x + k) - trigamma(x))          */
} Rising;

/* `log_sum` is log(x + k), and x is at least TINY. */
INLINE Rising rising_factorial(vec x, vec log_x, vec k, vec log_sum) {
    bits rises = less(splat(0), k);
    if (!any(rises)) return (Rising){0};
    Remainders low = gamma_remainders(x, log_x), high = gamma_remainders(x + k, log_sum);
    vec growth = x * vec_wide_log1p(k / x), share = x / (x + k);
    Rising r = {growth + (high.log_gamma - low.log_gamma),
                growth + (share * high.digamma - low.digamma),
                (share * share * high.trigamma - low.trigamma) - share * k};
    return (Rising){choose(rises, r.value, splat(0)), choose(rises, r.first, splat(0)),
                    choose(rises, r.second, splat(0))};
}
