/* The Tweedie law: a Poisson number j of Gamma amounts. Its power is 1 + t, for t = expit(psi).
 *
 * With u = 1 - t, a = u / t and J = y^u phi / u, the log density is a *series* over j, which
 * does not depend on the mean, less J Q. With d = eta - log y, Q = a e^(-t d) + e^(u d) - 1 - a
 * is zero where the mean is y. A zero has no series, log y = 0, and Q = e^(u d). */
#pragma once
#include "densities.h"

/* The series' derivatives are in L = log J and in psi. */
enum { SERIES, IN_L, IN_PSI, IN_L_L, IN_L_PSI, IN_PSI_PSI, PEAK, SHARE, SHAPE };
enum { MOST_TERMS = 192 };

/* Fill a row's terms. Wide series are normal curves, so every h-th term gives their sum. */
static void tweedie_series(double y, double log_y, double g, double psi, double *terms) {
    double a = exp(-fmin(fmax(psi, -30), 30)), t = 1 / (1 + a), u = a * t, log_a = log(a);
    double log_peak = fmin(fmax(u * log_y + g - log(u), -600), 80), peak = exp(log_peak);
    memset(terms, 0, N_FORM_TERMS * sizeof(double));
    terms[PEAK] = peak, terms[SHARE] = t, terms[SHAPE] = a;
    if (!(y > 0)) return;
    double sd = sqrt(peak * t), first = floor(peak - 9 * sd), step = floor(sd / 1.5);
    if (!(first > 1 && step > 1)) step = 1;
    first = fmax(first, 1);
    int n = (int)fmin((peak + 9 * sd + 12 * t + 2 - first) / step + 1, MOST_TERMS);

    static const double position[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    vec logs[MOST_TERMS / LANES], in_l[MOST_TERMS / LANES], in_psi[MOST_TERMS / LANES];
    vec in_psi_psi[MOST_TERMS / LANES];
    int n_vectors = n < 1 ? 1 : (n + LANES - 1) / LANES;
    double highest = -INFINITY, lanes[LANES];
    for (int k = 0; k < n_vectors; k++) {
        vec j = first + step * (load(position) + (double)(k * LANES)), log_j = vec_log(j);
        vec ratio = peak / j, excess = j - peak;
        vec deviance = excess + j * vec_log(ratio);
        Remainders of_j = gamma_remainders(j, log_j), of_ja = gamma_remainders(j * a, log_j + log_a);
        logs[k] = (1 + a) * deviance - log_j - of_j.log_gamma - of_ja.log_gamma;
        in_l[k] = (1 + a) * excess;
        in_psi[k] = of_ja.digamma - a * deviance;
        in_psi_psi[k] = -in_psi[k] - of_ja.trigamma;
        store(lanes, logs[k]);
        for (int i = 0; i < LANES; i++) highest = fmax(highest, lanes[i]);
    }
    vec total = splat(0), l = total, p = total;
    for (int k = 0; k < n_vectors; k++) {
        logs[k] = vec_exp(at_least(logs[k] - highest, -200));
        total += logs[k], l += logs[k] * in_l[k], p += logs[k] * in_psi[k];
    }
    double sum = sum_lanes(total), mean_l = sum_lanes(l) / sum, mean_psi = sum_lanes(p) / sum;
    vec l_l = splat(0), l_psi = l_l, psi_psi = l_l;
    for (int k = 0; k < n_vectors; k++) {
        l = in_l[k] - mean_l, p = in_psi[k] - mean_psi;
        l_l += logs[k] * l * l, l_psi += logs[k] * l * p;
        psi_psi += logs[k] * (p * p + in_psi_psi[k]);
    }
    terms[SERIES] = highest + log(sum * step) - log_y;
    terms[IN_L] = mean_l, terms[IN_PSI] = mean_psi;
    terms[IN_L_L] = sum_lanes(l_l) / sum - (1 + a) * peak;
    terms[IN_L_PSI] = sum_lanes(l_psi) / sum - u * mean_l;
    terms[IN_PSI_PSI] = sum_lanes(psi_psi) / sum;
}

typedef struct { Density d; vec psi, eta_psi, g_psi, psi_psi; } Tweedie;

/* The statistics are y and log y. */
INLINE Tweedie tweedie_density(vec eta, Row row, const vec *terms, int observed) {
    vec log_y = row.statistic[1], peak = terms[PEAK], t = terms[SHARE], u = terms[SHAPE] * t;
    bits is_positive = less(splat(0), row.statistic[0]);
    vec a = choose(is_positive, terms[SHAPE], splat(0)), at_y = choose(is_positive, 1.0 + a, a);
    vec d = eta - log_y, k = t * u, k_psi = k * (u - t), kd = k * d;
    vec below = a * vec_exp(at_most(-t * d, 80)), above = vec_exp(at_most(u * d, 80));

    vec value = -peak * (below + above - at_y);
    vec in_psi = peak * (below * (1.0 + kd) + above * kd - a);
    vec in_psi_psi = peak * ((below + above) * k_psi * d + a - below * (1.0 + kd) * (1.0 + kd) -
                             above * kd * kd);
    vec l_psi = t - k * log_y, in_l_psi = terms[IN_L_PSI] + in_psi;
    Tweedie f = {{.value = terms[SERIES] + value,
                  .eta = peak * (t * below - u * above),
                  .eta_eta = -peak * (t * t * below + u * u * above),
                  .g = terms[IN_L] + value,
                  .g_g = terms[IN_L_L] + value}};
    f.psi = terms[IN_PSI] + in_psi + f.d.g * l_psi;
    if (!observed) {
        f.d.g_g = -f.d.g * f.d.g - LEAST_INFORMATION;
        f.g_psi = -f.d.g * f.psi;
        f.psi_psi = -f.psi * f.psi - LEAST_INFORMATION;
        return f;
    }
    f.d.eta_g = f.d.eta;
    f.eta_psi = peak * (k * (below + above) + u * above * kd - t * below * (1.0 + kd)) +
                f.d.eta * l_psi;
    f.g_psi = in_l_psi + f.d.g_g * l_psi;
    f.psi_psi = terms[IN_PSI_PSI] + in_psi_psi + (in_l_psi + f.g_psi) * l_psi +
                f.d.g * (k - k_psi * log_y);
    return f;
}
