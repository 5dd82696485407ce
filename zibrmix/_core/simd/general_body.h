/* The loops over general rows: those of a form in forms.h, or with another link or a random precision.
 * sweeps_body.h has faster ones for the others, where the effects move eta alone. */
#pragma once
#include "rows.h"

static void set_gaps(Rows *rows) {
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        Gap gap = gap_between(load(slot_of(rows, rows->first_slot[CUT_LOWER]) + t),
                              load(slot_of(rows, rows->first_slot[CUT_UPPER]) + t));
        store(rows->odds + t, gap.value);
        store(rows->odds + rows->stride + t, gap.slope);
    }
}

static void set_series(Rows *rows) {
    const double *g = slot_of(rows, rows->first_slot[LOG_PRECISION]);
    const double *psi = slot_of(rows, rows->first_slot[POWER]);
    double terms[N_FORM_TERMS];
    for (ptrdiff_t t = 0; t < rows->stride; t++) {
        /* Past the last row, its terms serve again. */
        if (t < rows->n)
            tweedie_series(rows->statistics[0][t], rows->statistics[1][t], g[t], psi[t], terms);
        for (int j = 0; j < N_FORM_TERMS; j++) rows->odds[j * rows->stride + t] = terms[j];
    }
}

/* The density at the predictors x, of LANES rows from t on, or of row t in every lane. */
INLINE void joint_density(const Rows *rows, ptrdiff_t t, int across_rows, int form, vec *x,
                          int order, Joint *joint) {
    Row row = row_at(rows, t, across_rows);
    if (rows->precision_varies) {
        /* Only nodes of no weight lie beyond, where products of phi would overflow. */
        row.log_phi = -at_least(-at_least(x[LOG_PRECISION], -200), -60);
        row.phi = vec_exp(row.log_phi);
        row.terms = terms_of(rows->law, row);
        x[MEAN] -= row.terms.shift;
    }
    int law = rows->law, link = rows->link, observed = order == OBSERVED;
    *joint = (Joint){0};
    if (form == AS_IS) as_is(law, link, x, &row, observed, joint);
    if (form == TRUNCATED) truncated(law, link, rows->has_precision, x, &row, observed, joint);
    if (form == INFLATED) inflated(law, link, x, &row, observed, joint);
    if (form == ORDERED) {
        Gap gap = {FIELD(rows->odds), FIELD(rows->odds + rows->stride)};
        ordered(law, link, x, &row, gap, observed, joint);
    }
    if (form == COMPOUND) {
        vec terms[N_FORM_TERMS];
        for (int j = 0; j < N_FORM_TERMS; j++) terms[j] = FIELD(rows->odds + j * rows->stride);
        compound(x, &row, terms, observed, joint);
    }
}

/* The density of LANES rows from t on at one z, or at zero if that is NULL. */
static void density_across_rows(const Rows *rows, ptrdiff_t t, const double *z, int order,
                                Joint *joint) {
    vec x[MAX_PREDICTORS] = {0};
    for (int a = 0; a < rows->n_slots; a++) {
        int effect = rows->slot_effect[a];
        double factor = effect == 0 ? 1 : z ? z[effect - 1] : 0;
        x[rows->slot_predictor[a]] += factor * load(slot_of(rows, a) + t);
    }
    joint_density(rows, t, 1, rows->form, x, order, joint);
}

static double general_at_zero(Rows *rows) {
    vec value = splat(0);
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        Joint joint;
        density_across_rows(rows, t, NULL, OBSERVED, &joint);
        value += POOLED(joint.value);
        for (int k = 0; k < rows->n_predictors; k++) {
            int slot = rows->first_slot[k];
            store(first_moment(rows, slot) + t, POOLED(joint.derivative[FIRST(k)]));
            for (int j = 0; j <= k; j++)
                store(second_moment(rows, rows->first_slot[j], slot) + t,
                      POOLED(joint.derivative[SECOND(j, k)]));
        }
    }
    return sum_lanes(value);
}

/* Where the second derivative of two slots' predictors stands. */
INLINE int second_of_slots(const Rows *rows, int a, int b) {
    int j = rows->slot_predictor[a], k = rows->slot_predictor[b];
    return j < k ? SECOND(j, k) : SECOND(k, j);
}

static double general_at_point(const Rows *rows, const double *z, int order, double *gradient,
                               double *curvature) {
    double value = 0;
    for (ptrdiff_t t = 0; t < rows->n; t += LANES) {
        Joint joint;
        density_across_rows(rows, t, z, order, &joint);
        value += sum_lanes(POOLED(joint.value));
        for (int a = 0; a < rows->n_slots; a++) {
            int effect = rows->slot_effect[a] - 1;
            if (effect < 0) continue;
            vec slope = load(slot_of(rows, a) + t);
            vec first = joint.derivative[FIRST(rows->slot_predictor[a])];
            gradient[effect] += sum_lanes(POOLED(first * slope));
            for (int b = 0; b < rows->n_slots; b++) {
                int other = rows->slot_effect[b] - 1;
                if (other < 0 || other > effect) continue;
                vec second = joint.derivative[second_of_slots(rows, a, b)];
                curvature[effect * rows->q + other] -=
                    sum_lanes(POOLED(second * slope * load(slot_of(rows, b) + t)));
            }
        }
    }
    return value;
}

INLINE void sweep_form(const Rows *rows, const double *z, int nodes, int form, int n_predictors,
                       int order, double *value) {
    for (ptrdiff_t t = 0; t < rows->n; t++) {
        double count = rows->count[t];
        for (int k = 0; k < nodes; k += LANES) {
            vec x[MAX_PREDICTORS];
            for (int j = 0; j < n_predictors; j++) {
                x[j] = splat(slot_of(rows, rows->first_slot[j])[t]);
                for (int a = rows->first_slot[j] + 1; a < rows->first_slot[j + 1]; a++)
                    x[j] += slot_of(rows, a)[t] * load(z + rows->slot_effect[a] * BATCH + k);
            }
            Joint joint;
            joint_density(rows, t, 0, form, x, order, &joint);
            store(value + k, load(value + k) + count * joint.value);
            if (order == VALUE_ONLY) continue;
            double *kept = rows->derivatives + t * FIRST(n_predictors) * nodes + k;
            for (int j = 0; j < FIRST(n_predictors); j++)
                store(kept + j * nodes, count * joint.derivative[j]);
        }
    }
}

static void general_at_nodes(Rows *given, const double *z, int nodes, int order, double *value) {
    const Rows copy = *given, *rows = &copy; /* which no store can change */
    if (rows->form == AS_IS) sweep_form(rows, z, nodes, AS_IS, 2, order, value);
    if (rows->form == TRUNCATED) sweep_form(rows, z, nodes, TRUNCATED, 2, order, value);
    if (rows->form == INFLATED) sweep_form(rows, z, nodes, INFLATED, 3, order, value);
    if (rows->form == ORDERED) sweep_form(rows, z, nodes, ORDERED, 4, order, value);
    if (rows->form == COMPOUND) sweep_form(rows, z, nodes, COMPOUND, 3, order, value);
}

/* Add one kept derivative of each row, weighted over the nodes, to a moment. */
INLINE void add_moment(const Rows *rows, int derivative, int nodes, const double *weight,
                       double *moment) {
    const double *kept = rows->derivatives + derivative * nodes;
    for (ptrdiff_t t = 0; t < rows->n; t++)
        moment[t] += dot(weight, kept + t * FIRST(rows->n_predictors) * nodes, nodes);
}

static void general_add_moments(Rows *rows, const double *z, int nodes, const double *weight) {
    double left[BATCH], both[BATCH];
    int unused = rows->has_precision ? -1 : rows->first_slot[LOG_PRECISION];
    for (int a = 0; a < rows->n_slots; a++) {
        if (a == unused) continue;
        for (int k = 0; k < nodes; k += LANES)
            store(left + k, load(weight + k) * load(z + rows->slot_effect[a] * BATCH + k));
        add_moment(rows, FIRST(rows->slot_predictor[a]), nodes, left, first_moment(rows, a));
        for (int b = a; b < rows->n_slots; b++) {
            if (b == unused) continue;
            for (int k = 0; k < nodes; k += LANES)
                store(both + k, load(left + k) * load(z + rows->slot_effect[b] * BATCH + k));
            add_moment(rows, second_of_slots(rows, a, b), nodes, both, second_moment(rows, a, b));
        }
    }
}
