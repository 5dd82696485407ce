/* The loops of sweeps.h. Included once per instruction set, with LANES, TABLE and NAME set. */
#include "general_body.h"

#define AS_TEXT(name) #name " "
enum { ETA, ETA_ETA, G, ETA_G, G_G, N_DERIVATIVES }; /* in the order of a Joint */
enum { MOST_DOUBLINGS = 1000 }; /* that a double can hold */

static void set_precision(Rows *rows) {
    ptrdiff_t stride = rows->stride;
    const double *const *s = rows->statistics;
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        vec log_phi = load(slot_of(rows, rows->first_slot[LOG_PRECISION]) + t);
        Row row = {{load(s[0] + t), load(s[1] + t), load(s[2] + t)}, vec_exp(log_phi), log_phi};
        Terms terms = terms_of(rows->law, row);
        store(rows->precision + t, row.phi);
        store(rows->precision + stride + t, terms.value);
        store(rows->precision + 2 * stride + t, terms.first);
        store(rows->precision + 3 * stride + t, terms.second);
        store(rows->precision + 4 * stride + t, terms.spare);
        store(rows->predictor + t, load(rows->predictor + t) - terms.shift);
    }
}

static void set_predictors(Rows *rows, const double *theta) {
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        bits used = first_lanes(rows->n - t);
        for (int slot = 0, j = 0; slot < rows->n_slots; slot++) {
            vec sum = splat(0);
            if (rows->slot_effect[slot] == 0)
                sum = load(rows->offsets + rows->slot_predictor[slot] * rows->column_step + t);
            for (; j < rows->n_columns && rows->slot[j] == slot; j++)
                sum += theta[rows->parameter[j]] * load(column_of(rows, j) + t);
            store(slot_of(rows, slot) + t, choose(used, sum, splat(0)));
        }
    }
    if (rows->has_precision && !rows->precision_varies) set_precision(rows);
    if (rows->form == ORDERED) set_gaps(rows);
    if (rows->form == COMPOUND) set_series(rows);
}

/* The density of LANES rows from t on, or of row t in every lane. */
INLINE Density density(const Rows *rows, ptrdiff_t t, int across_rows, int law, Link link,
                       int order) {
    Row row = row_at(rows, t, across_rows);
#define CASE(name) \
    if (law == name##_law) return name##_density(link, row, order == OBSERVED);
    LAWS(CASE)
#undef CASE
    return (Density){0};
}

INLINE vec log_density(Density d, int law) {
    return law == bernoulli_law ? d.value - vec_log1p(d.excess) : d.value;
}

static double at_zero(Rows *rows) {
    int last = rows->q + 1;
    vec value = splat(0);
    memset(rows->moments, 0, (rows->n_slots + 1) * rows->n_slots * rows->stride * sizeof(double));
    if (rows->is_general) return general_at_zero(rows);
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        Link link = link_at(load(rows->predictor + t));
        Density d = density(rows, t, 1, rows->law, link, OBSERVED);
        value += POOLED(log_density(d, rows->law));
        store(first_moment(rows, 0) + t, POOLED(d.eta));
        store(first_moment(rows, last) + t, POOLED(d.g));
        store(second_moment(rows, 0, 0) + t, POOLED(d.eta_eta));
        store(second_moment(rows, 0, last) + t, POOLED(d.eta_g));
        store(second_moment(rows, last, last) + t, POOLED(d.g_g));
    }
    return sum_lanes(value);
}

static double at_point(const Rows *rows, const double *z, int order, double *gradient,
                       double *curvature) {
    if (rows->is_general) return general_at_point(rows, z, order, gradient, curvature);
    int q = rows->q;
    double value = 0;
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        vec slope[MAX_EFFECTS], eta = load(rows->predictor + t);
        for (int a = 0; a < q; a++) {
            slope[a] = load(rows->predictor + (a + 1) * rows->stride + t);
            eta += slope[a] * z[a];
        }
        Density d = density(rows, t, 1, rows->law, link_at(eta), order);
        vec first = POOLED(d.eta), second = POOLED(d.eta_eta);
        value += sum_lanes(POOLED(log_density(d, rows->law)));
        for (int a = 0; a < q; a++) {
            gradient[a] += sum_lanes(first * slope[a]);
            for (int b = 0; b <= a; b++)
                curvature[a * q + b] -= sum_lanes(second * slope[a] * slope[b]);
        }
    }
    return value;
}

/* With random intercepts alone, exp(eta) is a row's factor times a node's. Fill those and
 * their inverses, unless the rows are too few to gain or a product could overflow. */
INLINE int factor_odds(Rows *rows, const double *z, int nodes, double *by_node) {
    if (rows->n < 3) return 0;
    for (int a = 1; a <= rows->q; a++) {
        const double *loading = rows->predictor + a * rows->stride;
        for (ptrdiff_t t = 1; t < rows->n; t++)
            if (loading[t] != loading[0]) return 0;
    }
    bits huge = {0};
    for (int k = 0; k < nodes; k += LANES) {
        vec shift = splat(0);
        for (int a = 1; a <= rows->q; a++)
            shift += rows->predictor[a * rows->stride] * load(z + a * BATCH + k);
        huge |= less(minus_size(shift), splat(-350));
        store(by_node + k, vec_exp(shift));
        store(by_node + BATCH + k, 1.0 / load(by_node + k));
    }
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        huge |= less(minus_size(load(rows->predictor + t)), splat(-350));
        store(rows->odds + t, vec_exp(load(rows->predictor + t)));
        store(rows->odds + rows->stride + t, 1.0 / load(rows->odds + t));
    }
    return !any(huge);
}

/* Inlined with constant flags, so that each use drops the work that it does not need. */
INLINE void sweep_nodes(Rows *given, const double *z, int nodes, int law, int has_precision,
                        int keep, int order, double *value) {
    double by_node[2 * BATCH];
    int is_factored = law != normal_law && law != gamma_law && factor_odds(given, z, nodes, by_node);
    const Rows copy = *given, *rows = &copy; /* which no store can change */
    for (int k = 0; k < nodes; k += LANES) {
        vec total = load(value + k), excess = splat(0);
        for (ptrdiff_t t = 0; t < rows->n; t++) {
            vec eta = splat(rows->predictor[t]);
            for (int a = 1; a <= rows->q; a++)
                eta += rows->predictor[a * rows->stride + t] * load(z + a * BATCH + k);
            vec odds = is_factored
                ? choose(less(eta, splat(0)), rows->odds[t] * load(by_node + k),
                         rows->odds[rows->stride + t] * load(by_node + BATCH + k))
                : link_at(eta).odds;
            Density d = density(rows, t, 0, law, (Link){eta, odds}, order);
            double count = rows->count[t];
            if (law == bernoulli_law && count == 1 && t < MOST_DOUBLINGS) {
                total += d.value;
                excess += d.excess * (1.0 + excess);
            } else {
                total += count * log_density(d, law);
            }
            if (!keep) continue;
            double *kept = rows->derivatives + t * N_DERIVATIVES * nodes + k;
            store(kept + ETA * nodes, count * d.eta);
            store(kept + ETA_ETA * nodes, count * d.eta_eta);
            if (!has_precision) continue;
            store(kept + G * nodes, count * d.g);
            store(kept + ETA_G * nodes, count * d.eta_g);
            store(kept + G_G * nodes, count * d.g_g);
        }
        if (law == bernoulli_law && any(less(splat(0), excess)))
            total -= vec_wide_log1p(excess);
        store(value + k, total);
    }
}

/* A function for each law keeps each loop's variables in registers. */
#define AT_NODES(name, has_precision)                                                    \
    static void name##_at_nodes(Rows *rows, const double *z, int nodes, int order,       \
                                double *value) {                                         \
        if (order == VALUE_ONLY)                                                         \
            sweep_nodes(rows, z, nodes, name##_law, has_precision, 0, order, value);     \
        else if (order == EXPECTED)                                                      \
            sweep_nodes(rows, z, nodes, name##_law, has_precision, 1, EXPECTED, value);  \
        else                                                                             \
            sweep_nodes(rows, z, nodes, name##_law, has_precision, 1, OBSERVED, value);  \
    }
#define WITHOUT_PRECISION(name) AT_NODES(name, 0)
#define WITH_PRECISION(name) AT_NODES(name, 1)
LAWS_WITHOUT_PRECISION(WITHOUT_PRECISION)
LAWS_WITH_PRECISION(WITH_PRECISION)

static void at_nodes(Rows *rows, const double *z, int nodes, int order, double *value) {
#define FUNCTION(name) name##_at_nodes,
    static void (*const by_law[])(Rows *, const double *, int, int, double *) = {LAWS(FUNCTION)};
#undef FUNCTION
    (rows->is_general ? general_at_nodes : by_law[rows->law])(rows, z, nodes, order, value);
}

/* One pass over the nodes for each row. With a constant q, the sums stay in registers. */
INLINE void sum_moments(const Rows *rows, const double *z, int nodes, const double *weight,
                        int q, int has_precision) {
    for (ptrdiff_t t = 0; t < rows->n; t++) {
        const double *kept = rows->derivatives + t * N_DERIVATIVES * nodes;
        vec eta[MAX_EFFECTS + 1], eta_g[MAX_EFFECTS + 1], g = splat(0), g_g = splat(0);
        vec eta_eta[MAX_EFFECTS + 1][MAX_EFFECTS + 1];
        for (int a = 0; a <= q; a++) {
            eta[a] = eta_g[a] = splat(0);
            for (int b = a; b <= q; b++) eta_eta[a][b] = splat(0);
        }
        for (int k = 0; k < nodes; k += LANES) {
            for (int a = 0; a <= q; a++) {
                vec left = a ? load(weight + k) * load(z + a * BATCH + k) : load(weight + k);
                vec bend = left * load(kept + ETA_ETA * nodes + k);
                eta[a] += left * load(kept + ETA * nodes + k);
                if (has_precision) eta_g[a] += left * load(kept + ETA_G * nodes + k);
                for (int b = a; b <= q; b++)
                    eta_eta[a][b] += b ? bend * load(z + b * BATCH + k) : bend;
            }
            if (!has_precision) continue;
            g += load(weight + k) * load(kept + G * nodes + k);
            g_g += load(weight + k) * load(kept + G_G * nodes + k);
        }
        for (int a = 0; a <= q; a++) {
            first_moment(rows, a)[t] += sum_lanes(eta[a]);
            if (has_precision) second_moment(rows, a, q + 1)[t] += sum_lanes(eta_g[a]);
            for (int b = a; b <= q; b++) second_moment(rows, a, b)[t] += sum_lanes(eta_eta[a][b]);
        }
        if (!has_precision) continue;
        first_moment(rows, q + 1)[t] += sum_lanes(g);
        second_moment(rows, q + 1, q + 1)[t] += sum_lanes(g_g);
    }
}

static void add_moments(Rows *rows, const double *z, int nodes, const double *weight) {
    if (rows->is_general) general_add_moments(rows, z, nodes, weight);
    else if (rows->q == 1 && !rows->has_precision) sum_moments(rows, z, nodes, weight, 1, 0);
    else if (rows->q == 1) sum_moments(rows, z, nodes, weight, 1, 1);
    else if (rows->q == 2 && rows->has_precision) sum_moments(rows, z, nodes, weight, 2, 1);
    else sum_moments(rows, z, nodes, weight, rows->q, rows->has_precision);
}

/* The sum over the rows of a b c. Past the last row, the moment c is zero. */
INLINE double triple_dot(const double *a, const double *b, const double *c, ptrdiff_t n) {
    vec sum = load(a) * load(b) * load(c);
    for (ptrdiff_t t = LANES; t < n; t += LANES) sum += load(a + t) * load(b + t) * load(c + t);
    return sum_lanes(sum);
}

INLINE const double *moment_of_pair(const Rows *rows, int a, int b) {
    return a < b ? second_moment(rows, a, b) : second_moment(rows, b, a);
}

/* Translating an effect acts as a column of its predictor's first slot that holds its
 * loadings, which are slot a. `line` is the translation's row of the Hessian. */
INLINE void add_translation(const Rows *rows, int a, int shift, double *score, double *line) {
    ptrdiff_t n = rows->n;
    const double *left = slot_of(rows, a);
    int first = rows->first_slot[rows->slot_predictor[a]];
    *score += dot(left, first_moment(rows, first), n);
    for (int j = 0; j < rows->n_columns; j++) {
        const double *right = column_of(rows, j);
        double total = triple_dot(left, right, moment_of_pair(rows, first, rows->slot[j]), n);
        if (rows->slot[j] == a) total += dot(right, first_moment(rows, first), n);
        line[rows->parameter[j]] += total;
    }
    for (int b = 1; b < rows->n_slots; b++) {
        int effect = rows->slot_effect[b], other = rows->first_slot[rows->slot_predictor[b]];
        if (effect > 0 && effect <= rows->slot_effect[a])
            line[shift + effect - 1] +=
                triple_dot(left, slot_of(rows, b), moment_of_pair(rows, first, other), n);
    }
}

static void add_derivatives(const Rows *rows, int shift, double *restrict score,
                            double *restrict hessian, int size) {
    ptrdiff_t n = rows->n;
    if (n == 0) return;
    for (int i = 0; i < rows->n_columns; i++) {
        const double *left = column_of(rows, i);
        int slot = rows->slot[i], parameter = rows->parameter[i];
        score[parameter] += dot(left, first_moment(rows, slot), n);
        for (int j = 0; j <= i; j++) {
            int other = rows->parameter[j];
            double total =
                triple_dot(left, column_of(rows, j), second_moment(rows, rows->slot[j], slot), n);
            hessian[other < parameter ? parameter * size + other : other * size + parameter] += total;
        }
    }
    for (int a = 1; shift >= 0 && a < rows->n_slots; a++) {
        int place = shift + rows->slot_effect[a] - 1;
        if (place >= shift) add_translation(rows, a, shift, score + place, hessian + place * size);
    }
}

/* out += factor * (the sum over rows of column[t] times one kept derivative) */
INLINE void add_column(const Rows *rows, int derivative, int nodes, const double *column,
                       const double *factor, double *out) {
    const double *kept = rows->derivatives + derivative * nodes;
    ptrdiff_t step = FIRST(rows->n_predictors) * nodes;
    for (int k = 0; k < nodes; k += 2 * LANES) {
        /* Two sums at once hide the wait for each addition. */
        int next = k + LANES < nodes ? k + LANES : k;
        vec sum = splat(0), next_sum = splat(0);
        for (ptrdiff_t t = 0; t < rows->n; t++) {
            sum += column[t] * load(kept + t * step + k);
            next_sum += column[t] * load(kept + t * step + next);
        }
        store(out + k, load(out + k) + sum * load(factor + k));
        if (next > k) store(out + next, load(out + next) + next_sum * load(factor + next));
    }
}

static void add_scores(const Rows *rows, const double *z, int nodes, int shift, double *scores) {
    for (int j = 0; j < rows->n_columns; j++) {
        int slot = rows->slot[j];
        add_column(rows, FIRST(rows->slot_predictor[slot]), nodes, column_of(rows, j),
                   z + rows->slot_effect[slot] * BATCH, scores + rows->parameter[j] * BATCH);
    }
    for (int a = 1; a < rows->n_slots; a++)
        if (rows->slot_effect[a] > 0)
            add_column(rows, FIRST(rows->slot_predictor[a]), nodes, slot_of(rows, a), z,
                       scores + (shift + rows->slot_effect[a] - 1) * BATCH);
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

/* Several rows at a time hide the latency of the additions. */
INLINE void weighted_sums(const double *weights, const double *values, ptrdiff_t n,
                          ptrdiff_t width, int n_rows, ptrdiff_t stride, double *out) {
    vec sums[4] = {0};
    for (ptrdiff_t s = 0; s < n; s++)
        for (int r = 0; r < n_rows; r++)
            sums[r] += load(weights + s * LANES) * load(values + r * stride + s * width);
    for (int r = 0; r < n_rows; r++) store(out + r * stride, sums[r]);
}

static void carry(const Step *step, const double *in, double *out, int n_rows, ptrdiff_t stride) {
    double slope = step->per_in, *weights = step->scratch;
    ptrdiff_t width = step->n_chains;
    vec shrink = vec_exp(splat(-slope * slope));
    for (ptrdiff_t o = 0; o < step->n_out; o++) {
        double a = step->first + step->per_out * o, low = 0, high = step->n_in - 1;
        if (slope != 0) {
            low = fmax(low, ceil(((slope > 0 ? step->lowest : step->highest) - a) / slope));
            high = fmin(high, floor(((slope > 0 ? step->highest : step->lowest) - a) / slope));
        } else if (a < step->lowest || a > step->highest) {
            high = -1;
        }
        ptrdiff_t n = high >= low ? high - low + 1 : 0, from = n ? low : 0;
        a += slope * from;
        for (ptrdiff_t k = 0; k < width; k += LANES) {
            /* Along an even grid, the ratio of two normal densities changes by a constant. */
            vec shift = load(step->shift + k), weight = vec_exp(-a * (shift + 0.5 * a));
            vec ratio = vec_exp(-slope * (shift + (a + 0.5 * slope)));
            for (ptrdiff_t s = 0; s < n; s++) {
                store(weights + s * LANES, weight);
                weight *= ratio;
                ratio *= shrink;
            }
            const double *values = in + from * width + k;
            double *sums = out + o * width + k;
            int r = 0;
#define CARRY(count)                       \
    for (; r + count <= n_rows; r += count) \
        weighted_sums(weights, values + r * stride, n, width, count, stride, sums + r * stride)
            CARRY(4);
            CARRY(3);
            CARRY(1);
#undef CARRY
        }
    }
}

static void shifted_sums(const double *labels, const double *residuals, const double *weights,
                         const double *rest, const ptrdiff_t *picks, ptrdiff_t n, int n_shifts,
                         double *totals, double *squares) {
    /* Two vectors at a time hide the latency of the additions. */
    for (int s = 0; s < n_shifts; s += 2 * LANES) {
        vec mean[2] = {0}, total[2] = {0}, square[2] = {0};
        for (ptrdiff_t i = 0; i < n; i++)
            for (int h = 0; h < 2; h++) mean[h] += weights[i] * load(labels + i + s + h * LANES);
        for (ptrdiff_t i = 0; i < n; i++)
            for (int h = 0; h < 2; h++) {
                vec own = residuals[i] * (load(labels + i + s + h * LANES) - mean[h]);
                if (rest) own += load(rest + picks[i] + s + h * LANES);
                total[h] += own;
                square[h] += own * own;
            }
        memcpy(totals + s, total, sizeof total);
        memcpy(squares + s, square, sizeof square);
    }
}

#define IN_PLACE(name, function)                                                    \
    static void name(double *x, ptrdiff_t n) {                                      \
        for (ptrdiff_t k = 0; k < n; k += LANES) store(x + k, function(load(x + k))); \
    }
IN_PLACE(exp_in_place, vec_exp)
IN_PLACE(log_in_place, vec_log)
IN_PLACE(log1p_in_place, vec_log1p)

static void remainders_in_place(double *x, ptrdiff_t n, ptrdiff_t stride) {
    for (ptrdiff_t k = 0; k < n; k += LANES) {
        vec log_x = load(x + k);
        Remainders gamma = gamma_remainders(vec_exp(log_x), log_x);
        store(x + k, vec_exp(log_x));
        store(x + stride + k, gamma.log_gamma);
        store(x + 2 * stride + k, gamma.digamma);
        store(x + 3 * stride + k, gamma.trigamma);
    }
}

const Sweeps TABLE = {NAME, LAWS(AS_TEXT), LANES, set_predictors, at_zero, at_point, at_nodes,
                      add_moments, add_derivatives, add_scores, add_products, carry, shifted_sums,
                      exp_in_place, log_in_place, log1p_in_place, remainders_in_place};
