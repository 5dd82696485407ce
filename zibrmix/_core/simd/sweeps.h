/* What Cython sees of the vector code: one table of loops per instruction set. */
#pragma once
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define PAD 8     /* arrays are readable, and node counts rounded, up to a multiple of this */
#define BATCH 128 /* most nodes in one call, and the row length of arrays over nodes */
#define MOST_SHIFTS 32 /* of one permutation of the units */
#define MAX_EFFECTS 16
#define MAX_PREDICTORS 4
#define N_STATISTICS 3
#define N_ROW_TERMS 5 /* phi, and the first four fields of densities.h's Terms */
#define N_FORM_TERMS 9 /* that a form keeps for each row */

#if defined(__x86_64__) && defined(__GNUC__)
#define HAVE_X86_SWEEPS 1
#endif

enum Order { VALUE_ONLY, EXPECTED, OBSERVED };
enum Form { AS_IS, TRUNCATED, INFLATED, ORDERED, COMPOUND }; /* see forms.h */
enum LinkKind { OWN_LINK, PROBIT, CLOGLOG, EXPONENTIAL };    /* see links.h */

/* One subject's rows in one part. A row's predictors are eta, the log precision, and those
 * of its form. Each is a sum over its slots: the first as it is, the others times an effect.
 * Unless the rows are general, eta = slot[0] + slot[1] z_1 + ... + slot[q] z_q, and the log
 * precision is slot[q + 1]. */
typedef struct {
    int law, link, form, has_precision, precision_varies, is_general;
    int q, n_columns, n_predictors, n_slots;
    int first_slot[MAX_PREDICTORS + 1]; /* of each predictor, and then n_slots */
    const int *slot_predictor;
    const int *slot_effect; /* counted from 1; 0 for a first slot */
    ptrdiff_t n;
    ptrdiff_t stride;      /* n, rounded up to the lanes */
    ptrdiff_t column_step; /* from one column of the data to the next */
    const double *design;  /* n_columns columns */
    const double *offsets; /* a column for each predictor */
    const int *slot;       /* the slot that each column feeds, ascending */
    const int *parameter;  /* the parameter that each column multiplies */
    const double *count;   /* observations pooled in each row */
    const double *statistics[N_STATISTICS]; /* of those observations, by their law */
    double *predictor;     /* n_slots x stride */
    double *precision;     /* N_ROW_TERMS x stride */
    double *odds;          /* N_FORM_TERMS x stride: exp(slot[0]) and its inverse, or a form's */
    double *derivatives;   /* n x derivatives x nodes, of the last `at_nodes` */
    double *moments;       /* (n_slots + 1) x n_slots x stride: scores, upper Hessian */
} Rows;

/* One step of a Markov chain between two even grids, for several chains side by side. From
 * node s to node o, chain k has the standardised innovation shift[k] + a, where
 * a = first + per_out o + per_in s. Steps with a outside [lowest, highest] are left out. */
typedef struct {
    ptrdiff_t n_out, n_in, n_chains;
    double first, per_out, per_in, lowest, highest;
    const double *shift;
    double *scratch; /* n_in x PAD */
} Step;

/* `z` is (q + 1) x BATCH with a first row of ones, except in `at_point`. */
typedef struct {
    const char *name;
    const char *laws; /* their names, in the order that numbers them */
    int lanes; /* node counts need only be rounded up to this */
    /* Fill `predictor`, and then `precision`. */
    void (*set_predictors)(Rows *rows, const double *theta);
    /* Log-likelihood at z = 0; sets `moments` to its derivatives. */
    double (*at_zero)(Rows *rows);
    /* Log-likelihood at one z; adds its gradient and lower negated Hessian in z. */
    double (*at_point)(const Rows *rows, const double *z, int order, double *gradient,
                       double *curvature);
    /* Add the log-likelihood at each node to `value`, and keep the derivatives. */
    void (*at_nodes)(Rows *rows, const double *z, int nodes, int order, double *value);
    /* Add the kept derivatives, weighted over the nodes, to `moments`. */
    void (*add_moments)(Rows *rows, const double *z, int nodes, const double *weight);
    /* Add the score and lower Hessian that `moments` give. Unless `shift` is negative, q
     * parameters that translate z stand there. */
    void (*add_derivatives)(const Rows *rows, int shift, double *score, double *hessian,
                            int size);
    /* Add each node's score to `scores`; row `shift` onwards is the score in z. */
    void (*add_scores)(const Rows *rows, const double *z, int nodes, int shift, double *scores);
    /* Add the weighted lower cross-products of `size` rows to `products`. */
    void (*add_products)(const double *x, int size, int nodes, const double *weight,
                         double *products);
    /* Carry rows of values over the nodes across a step, weighted by exp(-a shift - a^2 / 2). */
    void (*carry)(const Step *step, const double *in, double *out, int n_rows, ptrdiff_t stride);
    /* For each shift s, the sum and the sum of squares over i of
     * residuals[i] (labels[i + s] - their weighted mean) + rest[picks[i] + s]. */
    void (*shifted_sums)(const double *labels, const double *residuals, const double *weights,
                         const double *rest, const ptrdiff_t *picks, ptrdiff_t n, int n_shifts,
                         double *totals, double *squares);
    void (*exp)(double *x, ptrdiff_t n);
    void (*log)(double *x, ptrdiff_t n);
    void (*log1p)(double *x, ptrdiff_t n);
    /* Turn a row of log x into four rows: x, and the remainders of special.h. */
    void (*gamma_remainders)(double *x, ptrdiff_t n, ptrdiff_t stride);
} Sweeps;

/* The index-th table that this processor can run, slowest first, or NULL. */
const Sweeps *supported_sweeps(int index);
