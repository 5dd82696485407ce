/* The two log densities through the C library, for kernels.py to time. */
#include <math.h>

double bernoulli(long rows, long nodes, const double *eta, const double *z, const double *y) {
    double total = 0;
    for (long t = 0; t < rows; t++)
        for (long k = 0; k < nodes; k++)
            total -= log1p(exp((y[t] > 0 ? -1 : 1) * (eta[t] + z[k])));
    return total;
}

double beta(long rows, long nodes, const double *eta, const double *z, const double *y) {
    double total = 0, phi = 6.4, constant = lgamma(phi);
    for (long t = 0; t < rows; t++) {
        double log_y = log(y[t]), log_1my = log1p(-y[t]);
        for (long k = 0; k < nodes; k++) {
            double a = phi / (1 + exp(-eta[t] - z[k])), b = phi - a;
            total += constant - lgamma(a) - lgamma(b) + (a - 1) * log_y + (b - 1) * log_1my;
        }
    }
    return total;
}
