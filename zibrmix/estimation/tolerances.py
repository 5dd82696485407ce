"""The thresholds of the search for a maximum, each with its reason.

A *gain* is the rise in log-likelihood that a Newton step promises. Sizes of parameters
are those of standardised columns, on the scale of the link. The accuracy of each
integration rule stands with that rule.
"""

# When a fit counts as converged.
CONVERGED_GAIN = 1e-3  # moves no estimate by more than 0.05 standard errors
CONVERGED_GAIN_UNREFINED = 0.05  # SAEM alone ends within its own noise of the maximum
FLAT_CURVATURE = 1e-7  # a direction with less information has no standard error
RUNAWAY_SD = 30.0  # the likelihood is all but flat beyond it
# For excess zeros, an sd times the root of a subject's rows; no grid resolves more.
STEEPEST_INFLATION = 50.0
# As the variances of a small binary part grow, so does the volume of its coefficients, and
# REML may have no top. It is given up beyond this, and three times the ML value.
REML_LARGEST_SD = 8.0

# When Newton's method stops. It aims far below CONVERGED_GAIN, since steps are cheap.
FINAL_GAIN = 1e-8
FINAL_GAIN_SEVERAL_EFFECTS = 1e-6  # their rules are less exact
FINAL_GAIN_CLOSED_FORM = 1e-10  # where no last step can be taken on paper, as in REML
FINAL_GAIN_SERIAL = 2e-5  # on the way to a limit, each step gains only two thirds
REFIT_GAIN = 1e-7  # a refit's curvature is not reported
SCORES_GAIN = 1e-5  # an efficient score changes by only about as much
PATH_GAIN = 0.01  # for an interval's limit, whose last step is taken on paper
PATH_FAILURE_GAIN = 0.1  # a search that stalls further off says nothing of the limit
JACKKNIFE_GAIN = 1e-6  # only its estimates are used
FIRST_ROUND_GAIN = 0.01  # nodes chosen further from the maximum would be wasted
ROUGH_GAIN = 0.05  # where a rule with few nodes hands over to the exact one
LAPLACE_GAIN = 0.003  # the same for outer effects, whose exact rule costs ten times more
ROUGH_SLACK = 0.02  # the loss that such a rule's own error may explain
SCREENING_GAIN = 0.3  # for a log-likelihood that is needed only to within about 1
FIXED_EFFECTS_GAIN = 1e-5  # takes separated rows past the logit at which they are sought
STARTING_GAIN = 0.02  # close enough for a start, if no row may be separated

# A variance of zero.
BOUNDARY_LOSS = 1e-4  # an entry of L is set to zero if that costs less than this
BOUNDARY_SIZE = 1e-3  # below it, setting an entry to zero changes no derivative
SCORING_LEAST_SD = 5e-4  # at zero itself, the slope in the variance is 0 / 0
REFIT_LEAST_SD = 0.1  # a refit starts at least this far from the saddle at zero
NEARLY_SINGULAR_SD = 0.3  # below it, another effect may take the variance instead

# Zero inflation that runs to zero.
NO_INFLATION = 1e-3  # a smaller chance of an excess zero counts as none
NO_EXCESS_ZEROS = 2e-4  # expected in all rows; so few move the likelihood by less
FEW_EXCESS_ZEROS = 0.1  # a scout that expects fewer is on its way to none
LEAST_MIXTURE_GAIN = 1e-3  # over the fit without inflation; less is no finite maximum

# A serial correlation at its limits.
NEARLY_CONSTANT = 0.03  # of the correlation, lost over the longest series
NEARLY_NOISE = 0.01  # the correlation over the shortest gap

# Below it, a Tweedie law is a comb of narrow peaks, and its likelihood has many maxima.
LEAST_POWER = 1.05

# A second maximum.
SAME_MAXIMUM = 0.1  # two climbs that end within this in every parameter have met
SAME_PRECISION = 0.2  # the same for the log precision alone
ROUGH_RULE_ERROR = 0.05  # in log-likelihood, times the square of the number of effects
WEAK_WALD = 9.0  # an effect within three standard errors of zero is tried at zero
STEEP_SD = 5.0  # beyond it, few nodes can err that much for every subject
NEAR_THE_FULL_MODEL = 4.0  # in log-likelihood; so near, the full fit saw the same maxima

# A serial process that takes all the noise.
# Behind yes or no, this sd leaves the noise an eighth of the variance, and the
# likelihood is nearly flat beyond it. The cost of grids grows with its square.
LARGEST_BINARY_PROCESS = 5.0
NEAR_NO_NOISE = 8.0  # in log precision, from the largest that rounding allows
LEAST_PRECISION_PEAK = 0.1  # the curvature of a true maximum in log precision
NO_NOISE_GAIN = 2e-3  # near that limit, the slope in log precision is also what remains
