/* Other links than a density's own: what it takes in place of eta, and the chain rule. */
#pragma once
#include "densities.h"

/* What a law's density takes, with its first two derivatives in the linear predictor. */
typedef struct { Link link; vec slope, bend; int is_relinked; } Mean;

/* From the normal tail Q beyond s = |eta|, and Mills's ratio of Q to the density. */
INLINE Mean probit_mean(vec eta) {
    static const double series[] = {1, -1, 3, -15, 105, -945, 10395, -135135};
    vec s = -minus_size(eta), log_density = -0.5 * s * s - HALF_LOG_2PI;
    double tails[LANES];
    store(tails, at_most(s, 30));
    for (int k = 0; k < LANES; k++) tails[k] = 0.5 * erfc(tails[k] * 0.70710678118654752);
    vec tail = load(tails), density = vec_exp(log_density), inverse = 1.0 / at_least(s, 30);
    vec mills = choose(less(s, splat(30)), tail / density,
                       inverse * POLYNOMIAL(inverse * inverse, series));
    vec body = 1.0 - tail, size = vec_log(body / mills) - log_density, slope = 1.0 / (mills * body);
    vec sign = choose(less(eta, splat(0)), splat(-1), splat(1));
    return (Mean){link_at(sign * size), slope, sign * slope * (1.0 / mills - s - density / body), 1};
}

/* The mean is 1 - exp(-m), for the hazard m = exp(eta). */
INLINE Mean cloglog_mean(vec eta) {
    eta = at_most(eta, 25);
    vec hazard = vec_exp(at_least(eta, -100)), slope = hazard / -vec_expm1(-hazard);
    vec logit = eta + hazard - vec_log(slope);
    return (Mean){link_at(logit), slope, slope * (1.0 - slope * vec_exp(-hazard)), 1};
}

/* The normal density takes the mean itself, which the log link makes exp(eta). */
INLINE Mean exponential_mean(vec eta) {
    vec mean = vec_exp(at_most(eta, 150));
    return (Mean){{.eta = mean}, mean, mean, 1};
}

static NOINLINE void relink(int link, const vec *eta, Mean *mean) {
    if (link == EXPONENTIAL) *mean = exponential_mean(*eta);
    else *mean = link == PROBIT ? probit_mean(*eta) : cloglog_mean(*eta);
}

/* Turn derivatives in that into those in the linear predictor. */
INLINE void chain(const Mean *mean, int observed, Density *d) {
    d->eta_eta = d->eta_eta * mean->slope * mean->slope + (double)observed * d->eta * mean->bend;
    d->eta *= mean->slope;
    d->eta_g *= mean->slope;
}
