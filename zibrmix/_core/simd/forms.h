/* Densities that are built on a law's own, with further linear predictors. */
#pragma once
#include "links.h"
#include "tweedie.h"

enum Predictor { MEAN, LOG_PRECISION, PRESENCE, POWER = PRESENCE, CUT_LOWER = PRESENCE, CUT_UPPER };

/* A predictor's first derivative is followed by its second ones, with each predictor up to
 * itself. The first two predictors' are those of a Density. */
#define FIRST(k) ((k) * ((k) + 3) / 2)
#define SECOND(j, k) (FIRST(k) + 1 + (j))
typedef struct { vec value, derivative[FIRST(MAX_PREDICTORS)]; } Joint;

/* Below this, a logit's chance is lost in every sum, and products of two would underflow. */
#define LOWEST_LOGIT -300

/* One copy of the laws serves all forms, which keeps the compiled code small. */
static NOINLINE void law_density(int law, const Mean *mean, const Row *row,
                                 int observed, Density *d) {
#define CASE(name) \
    if (law == name##_law) *d = name##_density(mean->link, *row, observed);
    LAWS(CASE)
#undef CASE
    if (mean->is_relinked) chain(mean, observed, d);
}

/* Add a Density's derivatives, times a weight. */
INLINE void add_density(Joint *joint, const Density *d, vec weight) {
    joint->derivative[FIRST(MEAN)] += weight * d->eta;
    joint->derivative[FIRST(LOG_PRECISION)] += weight * d->g;
    joint->derivative[SECOND(MEAN, MEAN)] += weight * d->eta_eta;
    joint->derivative[SECOND(MEAN, LOG_PRECISION)] += weight * d->eta_g;
    joint->derivative[SECOND(LOG_PRECISION, LOG_PRECISION)] += weight * d->g_g;
}

/* Add the outer product of two scores, which are proportional, to the second derivatives. */
INLINE void add_product(Joint *joint, vec left_eta, vec left_g, vec right_eta, vec right_g) {
    joint->derivative[SECOND(MEAN, MEAN)] += left_eta * right_eta;
    joint->derivative[SECOND(MEAN, LOG_PRECISION)] += left_eta * right_g;
    joint->derivative[SECOND(LOG_PRECISION, LOG_PRECISION)] += left_g * right_g;
}

INLINE Mean mean_at(int link, vec eta) {
    Mean mean;
    mean.is_relinked = 0;
    if (link == OWN_LINK) mean.link = link_at(eta);
    else relink(link, &eta, &mean);
    return mean;
}

INLINE void as_is(int law, int link, const vec *x, const Row *row, int observed, Joint *joint) {
    Mean mean = mean_at(link, x[MEAN]);
    Density d;
    law_density(law, &mean, row, observed, &d);
    joint->value = d.value;
    add_density(joint, &d, splat(1));
}

/* With a rare success, the beta-binomial's log P(0) is a tiny difference of large terms. It
 * is also the integral from b to phi of digamma(x) - digamma(x + n), which the trapezoid
 * rule gives to a relative u^4 once its ends are corrected. */
INLINE void mend_rare_zero(Link link, const Row *zero, Density *d) {
    bits is_rare = less(link.eta, splat(-7));
    if (!any(is_rare)) return;
    Logistic m = logistic(link);
    vec v = at_least(m.v, 0.5), trials = zero->statistic[1], b = at_least(v * zero->phi, TINY);
    Rising of_b = rising_factorial(b, m.log_v + zero->log_phi, trials, vec_log(b + trials));
    vec first = zero->terms.first, second = zero->terms.second;
    vec ends = of_b.first / v + first, slopes = of_b.second / (v * v) - second;
    d->value = choose(is_rare, -m.u * (0.5 * ends + m.u * slopes / 12), d->value);
    d->g = choose(is_rare, -0.5 * m.u * (ends + of_b.second / v + second), d->g);
}

/* The law's own density of a zero, for a row whose count is another. */
INLINE void density_of_zero(int law, const Mean *mean, const Row *row, Density *d) {
    Row zero = {.phi = row->phi, .log_phi = row->log_phi};
    if (law == binomial_law || law == betabinomial_law)
        zero.statistic[1] = row->statistic[0] + row->statistic[1];
    if (law != negbin_law) zero.terms = row->terms; /* which alone depend on the count */
    if (law == betabinomial_law) zero.terms.value -= row->statistic[2];
    law_density(law, mean, &zero, 1, d);
    if (law == betabinomial_law) mend_rare_zero(mean->link, &zero, d);
}

/* A count, given that it is not zero: f(y) / (1 - f(0)). */
INLINE void truncated(int law, int link, int has_precision, const vec *x, const Row *row,
                      int observed, Joint *joint) {
    /* The beta-binomial has all but reached its limit at e^-28, and g_g loses its digits. */
    double lowest = law == betabinomial_law ? -28 : LOWEST_LOGIT;
    if (link == PROBIT) lowest = -sqrt(-2 * lowest);
    Mean mean = mean_at(link, at_least(x[MEAN], lowest));
    Density d, zero;
    law_density(law, &mean, row, 1, &d);
    density_of_zero(law, &mean, row, &zero);
    vec log_zero = -at_least(-zero.value, TINY), non_zero = -vec_expm1(log_zero);
    vec odds = choose(less(log_zero, splat(LOWEST_LOGIT)), splat(0), vec_exp(log_zero) / non_zero);
    joint->value = d.value - vec_log(non_zero);
    add_density(joint, &d, splat(1));
    add_density(joint, &zero, odds);
    vec eta = odds * zero.eta, g = odds * zero.g;
    add_product(joint, eta, g, eta + zero.eta, g + zero.g);
    if (observed || !has_precision) return; /* without a precision, the two are the same */
    eta = joint->derivative[FIRST(MEAN)], g = joint->derivative[FIRST(LOG_PRECISION)];
    joint->derivative[SECOND(MEAN, MEAN)] = -eta * eta;
    joint->derivative[SECOND(MEAN, LOG_PRECISION)] = -eta * g;
    joint->derivative[SECOND(LOG_PRECISION, LOG_PRECISION)] = -g * g - LEAST_INFORMATION;
}

/* A count from the law with the chance p, and else a zero. In place of the expected
 * information, it has that of data which say where each zero came from. */
INLINE void inflated(int law, int link, const vec *x, const Row *row, int observed,
                     Joint *joint) {
    Mean mean = mean_at(link, x[MEAN]);
    Density d;
    law_density(law, &mean, row, observed, &d);
    Logistic p = logistic(link_at(x[PRESENCE]));
    vec from_law = splat(1), from_excess = splat(0); /* the chances, given the count */
    joint->value = p.log_u + d.value;
    bits is_zero = less(row->statistic[0], splat(0.5));
    if (any(is_zero)) {
        vec logit = x[PRESENCE] + d.value;
        Logistic source = logistic(link_at(at_least(logit, LOWEST_LOGIT)));
        bits is_possible = less(splat(LOWEST_LOGIT), logit);
        joint->value = choose(is_zero, p.log_v - source.log_v, joint->value);
        from_law = choose(is_zero, choose(is_possible, source.u, splat(0)), from_law);
        from_excess = choose(is_zero, source.v, from_excess);
    }
    add_density(joint, &d, from_law);
    vec doubt = observed ? from_law * from_excess : splat(0);
    add_product(joint, doubt * d.eta, doubt * d.g, d.eta, d.g);
    joint->derivative[FIRST(PRESENCE)] = from_law * p.v - from_excess * p.u;
    joint->derivative[SECOND(MEAN, PRESENCE)] = doubt * d.eta;
    joint->derivative[SECOND(LOG_PRECISION, PRESENCE)] = doubt * d.g;
    joint->derivative[SECOND(PRESENCE, PRESENCE)] = doubt - p.u * p.v;
}

/* A Poisson number of amounts, whose third predictor sets the power; see tweedie.h. */
INLINE void compound(const vec *x, const Row *row, const vec *terms, int observed, Joint *joint) {
    Tweedie f = tweedie_density(x[MEAN], *row, terms, observed);
    joint->value = f.d.value;
    add_density(joint, &f.d, splat(1));
    joint->derivative[FIRST(POWER)] = f.psi;
    joint->derivative[SECOND(MEAN, POWER)] = f.eta_psi;
    joint->derivative[SECOND(LOG_PRECISION, POWER)] = f.g_psi;
    joint->derivative[SECOND(POWER, POWER)] = f.psi_psi;
}

/* log(1 - exp(-width)) and its derivative, for the width between the cut points. */
typedef struct { vec value, slope; } Gap;

INLINE Gap gap_between(vec lower, vec upper) {
    vec width = -at_least(-at_least(upper - lower, 1e-10), LOWEST_LOGIT);
    vec share = -vec_expm1(-width);
    return (Gap){choose(less(lower, upper), vec_log(share), splat(-1e30)),
                 vec_exp(-width) / share};
}

/* An ordered logit of 0, between and 1, times the law's density between. The last statistic
 * is -1, 0 or 1 for those. The middle chance, expit(eta - lower) - expit(eta - upper), is
 * the product expit(eta - lower) expit(upper - eta) (1 - exp(lower - upper)). */
INLINE void ordered(int law, int link, const vec *x, const Row *row, Gap gap, int observed,
                    Joint *joint) {
    bits is_zero = less(row->statistic[2], splat(0)), is_one = less(splat(0), row->statistic[2]);
    bits is_between = ~(is_zero | is_one);
    vec none = splat(0), between = choose(is_between, splat(1), none);
    joint->value = choose(is_between, gap.value, none);
    if (any(is_between)) {
        Mean mean = mean_at(link, x[MEAN]);
        Density d;
        law_density(law, &mean, row, observed, &d);
        joint->value += between * d.value;
        add_density(joint, &d, between);
    }
    vec lower = none, upper = none, lower_bend = none, upper_bend = none; /* in eta - cut */
    if (any(~is_one)) {
        Logistic p = logistic(link_at(x[MEAN] - x[CUT_LOWER]));
        joint->value += choose(is_one, none, choose(is_zero, p.log_v, p.log_u));
        lower = choose(is_one, none, choose(is_zero, -p.u, p.v));
        lower_bend = choose(is_one, none, -p.u * p.v);
    }
    if (any(~is_zero)) {
        Logistic p = logistic(link_at(x[MEAN] - x[CUT_UPPER]));
        joint->value += choose(is_zero, none, choose(is_one, p.log_u, p.log_v));
        upper = choose(is_zero, none, choose(is_one, p.v, -p.u));
        upper_bend = choose(is_zero, none, -p.u * p.v);
    }
    vec slope = between * gap.slope, gap_bend = -slope * (1.0 + slope);
    joint->derivative[FIRST(MEAN)] += lower + upper;
    joint->derivative[SECOND(MEAN, MEAN)] += lower_bend + upper_bend;
    joint->derivative[FIRST(CUT_LOWER)] = -lower - slope;
    joint->derivative[SECOND(MEAN, CUT_LOWER)] = -lower_bend;
    joint->derivative[SECOND(CUT_LOWER, CUT_LOWER)] = lower_bend + gap_bend;
    joint->derivative[FIRST(CUT_UPPER)] = slope - upper;
    joint->derivative[SECOND(MEAN, CUT_UPPER)] = -upper_bend;
    joint->derivative[SECOND(CUT_LOWER, CUT_UPPER)] = -gap_bend;
    joint->derivative[SECOND(CUT_UPPER, CUT_UPPER)] = upper_bend + gap_bend;
}
