"""The covariance of the random effects: a Cholesky factor, and serial processes."""
