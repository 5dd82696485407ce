"""Fit the ratios of polynomials that simd/special.h uses for small arguments."""

import mpmath
from mpmath import mp

from benchmarks.helpers.common import start

LARGEST = 8
FUNCTIONS = {
    "log_gamma": lambda x: mp.loggamma(1 + x) / x + 1,
    "digamma": lambda x: mp.digamma(1 + x) + 1,
    "trigamma": lambda x: mp.psi(1, 1 + x),
}


def chebyshev_points(n):
    """Return points that crowd toward both ends, on the scale of log(1 + x)."""
    shares = [(1 - mp.cos(mp.pi * (k + 0.5) / n)) / 2 for k in range(n)]
    return [mp.mpf(1 + LARGEST) ** share - 1 for share in shares]


def evaluate(coefficients, x):
    return mp.polyval(coefficients[::-1], x)


def fit(degree, points, n_rounds):
    """Return a numerator for each function, and their common denominator.

    Each round makes `numerator - function * denominator` small by least squares, relative
    to the denominator of the round before (Sanathanan and Koerner).
    """
    size, denominator = degree + 1, [mp.binomial(degree, k) for k in range(degree + 1)]
    for _ in range(n_rounds):
        rows, targets = [], []
        for position, function in enumerate(FUNCTIONS.values()):
            for x in points:
                powers = [x**k / evaluate(denominator, x) for k in range(size)]
                row, exact = [0] * (len(FUNCTIONS) * size), function(x)
                row[position * size : (position + 1) * size] = [p / exact for p in powers]
                rows.append(row + [-power for power in powers[1:]])
                targets.append(powers[0])
        solved = list(mp.lu_solve(mpmath.matrix(rows), mpmath.matrix(targets)))
        denominator = [1, *solved[-degree:]]
    found = {name: solved[k * size : (k + 1) * size] for k, name in enumerate(FUNCTIONS)}
    return found | {"denominator": denominator}


def worst_error(polynomials, name):
    return max(
        abs(
            evaluate(polynomials[name], x)
            / evaluate(polynomials["denominator"], x)
            / FUNCTIONS[name](x)
            - 1
        )
        for x in chebyshev_points(300)
    )


if __name__ == "__main__":
    arguments, mp.dps = start(__doc__), 100
    degree = 3 if arguments.quick else 12
    polynomials = {
        name: [float(number) for number in coefficients]
        for name, coefficients in fit(degree, chebyshev_points(4 * degree), 3).items()
    }
    for name, coefficients in polynomials.items():
        print(f"{name}[] = {{{', '.join(map(repr, coefficients))}}};")
    for name in FUNCTIONS:
        error = float(worst_error(polynomials, name))
        print(f"Worst relative error of {name}: {error:.1e}")
