/* The loops of sweeps.h. Included once per instruction set, with LANES, TABLE and NAME set. */
#include "densities.h"

enum { ETA, ETA_ETA, G, ETA_G, G_G, N_DERIVATIVES };

INLINE double dot(const double *a, const double *b, int nodes) {
    vec sum = load(a) * load(b);
    for (int k = LANES; k < nodes; k += LANES) sum += load(a + k) * load(b + k);
    return sum_lanes(sum);
}

static void set_precision(Rows *rows) {
    ptrdiff_t stride = rows->stride;
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        vec log_phi = load(rows->predictor + (rows->q + 1) * stride + t);
        vec phi = vec_exp(log_phi);
        Remainders gamma = gamma_remainders(phi, log_phi);
        store(rows->precision + t, phi);
        store(rows->precision + stride + t, gamma.log_gamma);
        store(rows->precision + 2 * stride + t, gamma.digamma);
        store(rows->precision + 3 * stride + t, gamma.trigamma);
    }
}

/* The density of LANES rows from t on, or of row t in every lane. */
INLINE Density density(const Rows *rows, ptrdiff_t t, int across_rows, int family, vec eta,
                       int order) {
#define FIELD(array) (across_rows ? load((array) + t) : splat((array)[t]))
    const double *p = rows->precision, *const *s = rows->statistics;
    ptrdiff_t stride = rows->stride;
    Row row = {{FIELD(s[0]), FIELD(s[1]), FIELD(s[2])},
               FIELD(p),
               FIELD(rows->predictor + (rows->q + 1) * stride),
               {FIELD(p + stride), FIELD(p + 2 * stride), FIELD(p + 3 * stride)}};
#undef FIELD
#define CASE(name, has_precision) \
    if (family == name##_family) return name##_density(eta, row, order == OBSERVED);
    FAMILIES(CASE)
#undef CASE
    return (Density){0};
}

static double at_point(const Rows *rows, const double *z, int order, double *gradient,
                       double *curvature) {
    int q = rows->q;
    double value = 0;
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        bits used = first_lanes(rows->n - t);
        vec slope[MAX_EFFECTS], eta = load(rows->predictor + t);
        for (int a = 0; a < q; a++) {
            slope[a] = choose(used, load(rows->predictor + (a + 1) * rows->stride + t), splat(0));
            eta += slope[a] * z[a];
        }
        Density d = density(rows, t, 1, rows->family, eta, order);
        vec count = load(rows->count + t);
        vec first = choose(used, count * d.eta, splat(0));
        vec second = choose(used, count * d.eta_eta, splat(0));
        value += sum_lanes(choose(used, count * d.value, splat(0)));
        for (int a = 0; a < q; a++) {
            gradient[a] += sum_lanes(first * slope[a]);
            for (int b = 0; b <= a; b++)
                curvature[a * q + b] -= sum_lanes(second * slope[a] * slope[b]);
        }
    }
    return value;
}

/* Inlined with constant flags, so that each use drops the work that it does not need. */
INLINE void sweep_nodes(Rows *rows, const double *z, int nodes, int family, int has_precision,
                        int keep, int order, double *value) {
    for (ptrdiff_t t = 0; t < rows->n; t++) {
        double count = rows->count[t], *kept = rows->derivatives + t * N_DERIVATIVES * nodes;
        for (int k = 0; k < nodes; k += LANES) {
            vec eta = splat(rows->predictor[t]);
            for (int a = 1; a <= rows->q; a++)
                eta += rows->predictor[a * rows->stride + t] * load(z + a * BATCH + k);
            Density d = density(rows, t, 0, family, eta, order);
            store(value + k, load(value + k) + count * d.value);
            if (!keep) continue;
            store(kept + ETA * nodes + k, count * d.eta);
            store(kept + ETA_ETA * nodes + k, count * d.eta_eta);
            if (!has_precision) continue;
            store(kept + G * nodes + k, count * d.g);
            store(kept + ETA_G * nodes + k, count * d.eta_g);
            store(kept + G_G * nodes + k, count * d.g_g);
        }
    }
}

static void at_nodes(Rows *rows, const double *z, int nodes, int order, double *value) {
#define CASE(name, has_precision)                                                   \
    if (rows->family == name##_family && order == VALUE_ONLY)                       \
        sweep_nodes(rows, z, nodes, name##_family, has_precision, 0, order, value); \
    else if (rows->family == name##_family)                                         \
        sweep_nodes(rows, z, nodes, name##_family, has_precision, 1, order, value);
    FAMILIES(CASE)
#undef CASE
}

static void add_moments(Rows *rows, const double *z, int nodes, const double *weight,
                        double *scratch) {
    /* scratch[a][b] = weight z_a z_b, whose first row also serves the scores. */
    int last = rows->q + 1, slots = rows->q + 2;
    for (int a = 0; a < last; a++)
        for (int b = a; b < last; b++)
            for (int k = 0; k < nodes; k += LANES)
                store(scratch + (a * last + b) * BATCH + k,
                      load(weight + k) * load(z + a * BATCH + k) * load(z + b * BATCH + k));

    for (ptrdiff_t t = 0; t < rows->n; t++) {
        const double *kept = rows->derivatives + t * N_DERIVATIVES * nodes;
        double *first = rows->moments + t * (slots + 1) * slots, *second = first + slots;
        for (int a = 0; a < last; a++) {
            first[a] += dot(kept + ETA * nodes, scratch + a * BATCH, nodes);
            for (int b = a; b < last; b++)
                second[a * slots + b] +=
                    dot(kept + ETA_ETA * nodes, scratch + (a * last + b) * BATCH, nodes);
        }
        if (!rows->has_precision) continue;
        first[last] += dot(kept + G * nodes, weight, nodes);
        second[last * slots + last] += dot(kept + G_G * nodes, weight, nodes);
        for (int a = 0; a < last; a++)
            second[a * slots + last] += dot(kept + ETA_G * nodes, scratch + a * BATCH, nodes);
    }
}

/* out += factor * (the sum over rows of column[t] times one kept derivative) */
INLINE void add_column(const Rows *rows, int derivative, int nodes, const double *column,
                       ptrdiff_t step, const double *factor, double *out) {
    const double *kept = rows->derivatives + derivative * nodes;
    for (int k = 0; k < nodes; k += LANES) {
        vec sum = splat(0);
        for (ptrdiff_t t = 0; t < rows->n; t++)
            sum += column[t * step] * load(kept + t * N_DERIVATIVES * nodes + k);
        store(out + k, load(out + k) + sum * load(factor + k));
    }
}

static void add_scores(const Rows *rows, const double *z, int nodes, int shift, double *scores) {
    for (int j = 0; j < rows->n_columns; j++) {
        int is_precision = rows->slot[j] > rows->q;
        add_column(rows, is_precision ? G : ETA, nodes, rows->design + j, rows->n_columns,
                   is_precision ? z : z + rows->slot[j] * BATCH,
                   scores + rows->parameter[j] * BATCH);
    }
    for (int a = 0; a < rows->q; a++)
        add_column(rows, ETA, nodes, rows->predictor + (a + 1) * rows->stride, 1, z,
                   scores + (shift + a) * BATCH);
}

static void add_products(const double *x, int size, int nodes, const double *weight,
                         double *products) {
    double weighted[BATCH];
    for (int j = 0; j < size; j++) {
        for (int k = 0; k < nodes; k += LANES)
            store(weighted + k, load(weight + k) * load(x + j * BATCH + k));
        for (int i = j; i < size; i++)
            products[i * size + j] += dot(weighted, x + i * BATCH, nodes);
    }
}

#define IN_PLACE(name, function)                                                    \
    static void name(double *x, ptrdiff_t n) {                                      \
        for (ptrdiff_t k = 0; k < n; k += LANES) store(x + k, function(load(x + k))); \
    }
IN_PLACE(exp_in_place, vec_exp)
IN_PLACE(log_in_place, vec_log)
IN_PLACE(log1p_in_place, vec_log1p)

const Sweeps TABLE = {NAME, LANES, set_precision, at_point, at_nodes, add_moments, add_scores,
                      add_products, exp_in_place, log_in_place, log1p_in_place};
