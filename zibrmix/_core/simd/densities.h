/* Log densities, and their derivatives in the linear predictor (eta) and the log precision (g). */
#pragma once
#include "special.h"

/* Each law has a function name_density. One with a precision has name_terms too. */
#define LAWS_WITHOUT_PRECISION(X) X(bernoulli) X(poisson) X(binomial)
#define LAWS_WITH_PRECISION(X) X(beta) X(normal) X(gamma) X(negbin) X(betabinomial) \
    X(nbinom1) X(genpois)
#define LAWS(X) LAWS_WITHOUT_PRECISION(X) LAWS_WITH_PRECISION(X)
#define AS_CONSTANT(name) name##_law,
enum Law { LAWS(AS_CONSTANT) };

/* A Bernoulli log density is value - log(1 + excess), so that rows can share a logarithm. */
typedef struct { vec value, excess, eta, eta_eta, g, eta_g, g_g; } Density;
typedef struct { vec eta, odds; } Link;              /* odds = exp(-|eta|) */
typedef struct { vec u, v, log_u, log_v; } Logistic; /* v = 1 - u */
/* What a density needs that does not depend on eta, and so is computed once for a row: a
 * share of its value, of its first and second derivatives in g, and one thing more. The
 * `shift` is subtracted from eta before the density sees it. */
typedef struct { vec value, first, second, spare, shift; } Terms;
/* A pooled row: its law's statistics, its precision, and its terms. */
typedef struct { vec statistic[N_STATISTICS], phi, log_phi; Terms terms; } Row;

INLINE vec minus_size(vec x) { return as_vec(as_bits(x) | as_bits(splat(-0.0))); }
INLINE Link link_at(vec eta) { return (Link){eta, vec_exp(minus_size(eta))}; }

INLINE Logistic logistic(Link link) {
    bits negative = less(link.eta, splat(0));
    vec larger = 1.0 / (1.0 + link.odds), smaller = link.odds * larger;
    vec log_larger = -vec_log1p(link.odds), log_smaller = minus_size(link.eta) + log_larger;
    return (Logistic){choose(negative, smaller, larger), choose(negative, larger, smaller),
                      choose(negative, log_smaller, log_larger),
                      choose(negative, log_larger, log_smaller)};
}

/* `observed` is 1 for the second derivatives, and 0 for their expectations. */
INLINE Density bernoulli_density(Link link, Row k, double observed) {
    vec yes = k.statistic[0], no = k.statistic[1];
    vec unexpected = choose(less(link.eta, splat(0)), yes, no);
    Logistic p = logistic(link);
    return (Density){.value = unexpected * minus_size(link.eta),
                     .excess = link.odds,
                     .eta = yes * p.v - no * p.u,
                     .eta_eta = -p.u * p.v};
}

INLINE Terms beta_terms(Row k) {
    Remainders of_phi = gamma_remainders(k.phi, k.log_phi);
    return (Terms){of_phi.log_gamma, of_phi.digamma, of_phi.trigamma};
}

INLINE Density beta_density(Link link, Row k, double observed) {
    vec log_y = k.statistic[0], log_1my = k.statistic[1];
    Logistic m = logistic(link);
    vec a = m.u * k.phi, b = m.v * k.phi;
    Remainders of_a = gamma_remainders(a, m.log_u + k.log_phi);
    Remainders of_b = gamma_remainders(b, m.log_v + k.log_phi);
    vec fit_a = a * (log_y - m.log_u), fit_b = b * (log_1my - m.log_v);
    vec score_a = fit_a - of_a.digamma, score_b = fit_b - of_b.digamma;

    Density d = {0};
    d.value = fit_a + fit_b + k.terms.value - of_a.log_gamma - of_b.log_gamma -
              (log_y + log_1my);
    d.eta = m.v * score_a - m.u * score_b;
    d.g = k.terms.first + score_a + score_b;
    d.eta_eta = observed * (m.v - m.u) * d.eta - m.v * m.v * (of_a.trigamma + a) -
                m.u * m.u * (of_b.trigamma + b);
    d.eta_g = observed * d.eta - m.v * of_a.trigamma + m.u * of_b.trigamma;
    d.g_g = observed * d.g + k.terms.second - of_a.trigamma - of_b.trigamma;
    return d;
}

INLINE Terms normal_terms(Row k) { return (Terms){0}; }

/* The density of y itself: the last statistic is the log Jacobian of its transform. */
INLINE Density normal_density(Link link, Row k, double observed) {
    vec residual = k.statistic[0] - link.eta;
    vec half_square = 0.5 * k.phi * (residual * residual + k.statistic[1]);

    Density d = {0};
    d.value = 0.5 * k.log_phi - HALF_LOG_2PI - half_square + k.statistic[2];
    d.eta = k.phi * residual;
    d.g = 0.5 - half_square;
    d.eta_eta = -k.phi;
    d.eta_g = observed * d.eta;
    d.g_g = observed * d.g - 0.5;
    return d;
}

/* exp(eta), up to e^64, at which any count is impossible. Beyond, a score's square would
 * outgrow its node's least weight. */
INLINE vec exp_of(Link link) {
    return choose(less(link.eta, splat(0)), link.odds, 1.0 / at_least(link.odds, 1e-28));
}

/* The statistics are the count, its log, and the log probability if it is also the mean. */
INLINE Density poisson_density(Link link, Row k, double observed) {
    vec mean = exp_of(link), y = k.statistic[0];
    return (Density){.value = y * (link.eta - k.statistic[1]) + (y - mean) + k.statistic[2],
                     .eta = y - mean,
                     .eta_eta = -mean};
}

/* The statistics are the successes, the failures and the log binomial coefficient. */
INLINE Density binomial_density(Link link, Row k, double observed) {
    vec yes = k.statistic[0], no = k.statistic[1];
    Logistic p = logistic(link);
    return (Density){.value = yes * p.log_u + no * p.log_v + k.statistic[2],
                     .eta = yes * p.v - no * p.u,
                     .eta_eta = -(yes + no) * p.u * p.v};
}

/* The expected information for a count's precision has no closed form. The squared score
 * has the same mean. This is added to it, which keeps a scoring step finite as the
 * precision goes to infinity. */
#define LEAST_INFORMATION 1e-4

/* With u = mu / (mu + theta), the log probability is y log u + theta log(1 - u) and terms
 * that do not depend on mu. The statistics are y, and y log y - y - log y!. */
INLINE Terms negbin_terms(Row k) {
    vec y = k.statistic[0], theta = at_least(k.phi, TINY);
    Rising r = rising_factorial(theta, k.log_phi, y, vec_log(theta + y));
    vec growth = y * vec_wide_log1p(theta / at_least(y, 1));
    return (Terms){.value = r.value + growth + k.statistic[1],
                   .first = r.first,
                   .second = r.first + r.second,
                   .shift = k.log_phi};
}

INLINE Density negbin_density(Link link, Row k, double observed) {
    vec y = k.statistic[0], theta = k.phi;
    Logistic p = logistic(link);
    vec log_zero = theta * p.log_v, theta_u = theta * p.u;

    Density d = {0};
    d.value = y * p.log_u + log_zero + k.terms.value;
    d.eta = y * p.v - theta_u;
    d.g = k.terms.first + log_zero - d.eta;
    d.eta_eta = observed ? -(y + theta) * p.u * p.v : -theta_u;
    d.eta_g = observed * p.u * d.eta;
    d.g_g = observed ? k.terms.second + log_zero + theta_u - d.eta_g
                     : -d.g * d.g - LEAST_INFORMATION;
    return d;
}

/* The log probability is that of three rising factorials: of a = u phi by the successes,
 * and of b = (1 - u) phi by the failures, less that of phi by the trials. The statistics are
 * the binomial's. */
INLINE Terms betabinomial_terms(Row k) {
    vec trials = k.statistic[0] + k.statistic[1], phi = at_least(k.phi, TINY);
    vec log_total = vec_log(phi + trials);
    Rising r = rising_factorial(phi, k.log_phi, trials, log_total);
    return (Terms){k.statistic[2] - r.value, r.first, r.second, log_total};
}

INLINE Density betabinomial_density(Link link, Row k, double observed) {
    vec yes = k.statistic[0], no = k.statistic[1], log_total = k.terms.spare;
    Logistic m = logistic(link);
    vec a = at_least(m.u * k.phi, TINY), b = at_least(m.v * k.phi, TINY);
    /* The posterior mean of the chance. Its logs are multiplied by huge counts, so they are
     * taken from its odds, with no loss of digits. */
    bits is_rare = less(a + yes, b + no);
    vec odds = at_least(choose(is_rare, a + yes, b + no) / choose(is_rare, b + no, a + yes), TINY);
    vec log_odds = vec_log(odds);
    Logistic posterior = logistic((Link){choose(is_rare, log_odds, -log_odds), odds});
    Rising of_a = rising_factorial(a, m.log_u + k.log_phi, yes, posterior.log_u + log_total);
    Rising of_b = rising_factorial(b, m.log_v + k.log_phi, no, posterior.log_v + log_total);

    Density d = {0};
    d.value = yes * posterior.log_u + no * posterior.log_v + of_a.value + of_b.value +
              k.terms.value;
    d.eta = m.v * of_a.first - m.u * of_b.first;
    d.g = of_a.first + of_b.first - k.terms.first;
    if (observed) {
        d.eta_eta = (m.v - m.u) * d.eta + m.v * m.v * of_a.second + m.u * m.u * of_b.second;
        d.eta_g = d.eta + m.v * of_a.second - m.u * of_b.second;
        d.g_g = d.g + of_a.second + of_b.second - k.terms.second;
    } else {
        /* The squared score, up to five of the Beta's standard deviations: beyond, it would
         * make the steps toward a mode far too short. */
        vec share = 1.0 / at_least(d.eta * d.eta / (25.0 * (a * m.v + 1.0)), 1);
        d.eta_eta = -share * d.eta * d.eta;
        d.eta_g = -share * d.eta * d.g;
        d.g_g = -share * d.g * d.g - LEAST_INFORMATION;
    }
    return d;
}

INLINE vec at_most(vec x, double most) { return -at_least(-x, -most); }

INLINE Terms gamma_terms(Row k) {
    Remainders of_shape = gamma_remainders(k.phi, k.log_phi);
    return (Terms){of_shape.log_gamma, of_shape.digamma, of_shape.trigamma};
}

/* The shape is phi. The statistics are the log of the mean of y, and the mean of its log. */
INLINE Density gamma_density(Link link, Row k, double observed) {
    vec log_ratio = k.statistic[1] - link.eta;
    vec ratio = vec_exp(at_most(k.statistic[0] - link.eta, 64));
    vec fit = k.phi * (log_ratio + (1.0 - ratio));
    /* Beyond that bound, the density must go on falling. */
    fit -= 2.0 * k.phi * ratio * at_least(k.statistic[0] - link.eta - 64.0, 0);

    Density d = {0};
    d.value = fit - k.terms.value - k.statistic[1];
    d.eta = k.phi * (ratio - 1.0);
    d.g = fit - k.terms.first;
    d.eta_eta = observed ? -k.phi * ratio : -k.phi;
    d.eta_g = observed * d.eta;
    d.g_g = observed * d.g - k.terms.second;
    return d;
}

/* The negative binomial of size r = mu phi, with the chances p = phi / (1 + phi) and q = 1 - p.
 * The statistics are y, y log y - y - log y!, and log y. */
INLINE Terms nbinom1_terms(Row k) {
    Logistic chance = logistic(link_at(k.log_phi));
    return (Terms){chance.log_u, chance.u, chance.v, chance.log_v, -k.log_phi};
}

INLINE Density nbinom1_density(Link link, Row k, double observed) {
    vec y = k.statistic[0], size = at_least(exp_of(link), TINY), log_zero = size * k.terms.value;
    vec p = k.terms.first, q = k.terms.second, log_q = k.terms.spare, size_q = size * q;
    Density d = {.value = log_zero, .eta = log_zero, .eta_eta = log_zero};
    if (any(less(splat(0), y))) {
        vec log_sum = vec_log(size + y);
        Rising r = rising_factorial(size, link.eta, y, log_sum);
        d.value += r.value + y * (log_sum + log_q - k.statistic[2]) + k.statistic[1];
        d.eta += r.first;
        d.eta_eta += r.first + r.second;
    }
    d.g = d.eta + size_q - y * p;
    if (observed) {
        d.eta_g = d.eta_eta + size_q;
        d.g_g = d.eta_g + size_q * q - y * p * q;
    } else {
        d.eta_eta = choose(less(d.eta_eta, -size_q), d.eta_eta, -size_q);
        d.g_g = -d.g * d.g - LEAST_INFORMATION;
    }
    return d;
}

/* With s = sqrt(phi), t = mu s and m = t + (1 - s) y, the probability is t m^(y - 1) e^-m / y!.
 * The statistics are nbinom1's. */
INLINE Terms genpois_terms(Row k) {
    return (Terms){.spare = vec_exp(0.5 * k.log_phi), .shift = -0.5 * k.log_phi};
}

INLINE Density genpois_density(Link link, Row k, double observed) {
    vec y = k.statistic[0], t = exp_of(link), s = k.terms.spare;
    Density d = {.value = -t, .eta = -t, .g = -0.5 * t};
    d.eta_eta = -t, d.eta_g = -0.5 * t, d.g_g = -0.25 * t;
    bits is_positive = less(splat(0), y);
    if (any(is_positive)) {
        vec exact = t + (1.0 - s) * y, m = at_least(exact, 1e-12), h = 0.5 * (m - y);
        vec log_m = vec_log(m), inverse = 1.0 / m;
        vec slope = (y - 1.0) * inverse - 1.0, bend = (y - 1.0) * inverse * inverse;
        vec value = y * (log_m - k.statistic[2]) + (y - m) + k.statistic[1] + link.eta - log_m;
        d.value = choose(is_positive, value, d.value);
        d.eta = choose(is_positive, 1.0 + slope * t, d.eta);
        d.g = choose(is_positive, 0.5 + slope * h, d.g);
        d.eta_eta = choose(is_positive, (slope - bend * t) * t, d.eta_eta);
        d.eta_g = choose(is_positive, (0.5 * slope - bend * h) * t, d.eta_g);
        d.g_g = choose(is_positive, (0.5 * slope - bend * h) * h, d.g_g);
        /* Below a Poisson's variance, m can be negative and the count impossible. A steep wall
         * stands in for that, from which a search is led back. */
        bits is_beyond = is_positive & less(exact, splat(0));
        if (any(is_beyond)) {
            vec depth = vec_log(at_least((s - 1.0) * y, TINY)) - link.eta;
            vec in_g = 0.5 / at_least(s - 1.0, 1e-8), push = 1e4 * (1.0 + depth);
            d.value -= choose(is_beyond, 1e4 * depth * (1.0 + 0.5 * depth), splat(0));
            d.eta = choose(is_beyond, push, d.eta);
            d.g = choose(is_beyond, -push * in_g, d.g);
            d.eta_eta = choose(is_beyond, splat(-1e4), d.eta_eta);
            d.eta_g = choose(is_beyond, 1e4 * in_g, d.eta_g);
            d.g_g = choose(is_beyond, -1e4 * in_g * in_g, d.g_g);
        }
    }
    if (!observed) {
        d.eta_eta = choose(less(d.eta_eta, -t * s), d.eta_eta, -t * s);
        d.eta_g = splat(0);
        d.g_g = -d.g * d.g - LEAST_INFORMATION;
    }
    return d;
}

INLINE Terms terms_of(int law, Row row) {
#define CASE(name) \
    if (law == name##_law) return name##_terms(row);
    LAWS_WITH_PRECISION(CASE)
#undef CASE
    return (Terms){0};
}
