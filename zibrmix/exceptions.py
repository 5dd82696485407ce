"""Errors and warnings."""

from statsmodels.tools import sm_exceptions


class ZIBRError(ValueError):
    """Base of the errors that bad input raises."""


class FormulaError(ZIBRError):
    """A formula or hypothesis cannot be read or evaluated."""


class DataError(ZIBRError):
    """The data cannot be used as they are."""


class ComparisonError(ZIBRError):
    """Two fits cannot be compared."""


class FileFormatError(ZIBRError):
    """A file cannot be read."""


class ZIBRWarning(sm_exceptions.ModelWarning):
    """Base of the warnings."""


class ConvergenceWarning(ZIBRWarning, sm_exceptions.ConvergenceWarning):
    """A fit is not known to be at the maximum."""


class SeparationWarning(ZIBRWarning, sm_exceptions.PerfectSeparationWarning):
    """A coefficient's estimate is infinite."""


class CollinearityWarning(ZIBRWarning, sm_exceptions.CollinearityWarning):
    """Columns were dropped because the others determine them."""


class IdentificationWarning(ZIBRWarning, sm_exceptions.HessianInversionWarning):
    """The data do not determine a parameter or a prediction."""


class SpecificationWarning(ZIBRWarning, sm_exceptions.SpecificationWarning):
    """The model or its data may not be what was meant."""
