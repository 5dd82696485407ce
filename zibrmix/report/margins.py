"""A table of marginal effects that answers to statsmodels' names."""

import pandas as pd

from zibrmix._arrays import Array
from zibrmix.report.document import Summary

_HEADINGS = {"estimate": "dy/dx", "std_err": "std err"}


class MarginalEffects(pd.DataFrame):
    """A frame with the methods of statsmodels' ``DiscreteMargins``."""

    @property
    def margeff(self) -> Array:
        """The effects."""
        return self["estimate"].to_numpy()

    @property
    def margeff_se(self) -> Array:
        """Their standard errors."""
        return self["std_err"].to_numpy()

    @property
    def pvalues(self) -> Array:
        """Their p-values."""
        return self["pvalue"].to_numpy()

    def conf_int(self) -> Array:
        """Return the intervals."""
        return self[["ci_lower", "ci_upper"]].to_numpy()

    def summary_frame(self) -> pd.DataFrame:
        """Return the table as a plain frame."""
        return pd.DataFrame(self)

    def summary(self) -> Summary:
        """Return a summary, with a section for each quantity."""
        sections = {}
        for which, rows in self.summary_frame().groupby(level="which", sort=False):
            names = [", ".join(map(str, key[1:])) for key in rows.index]
            sections[f"Effects on {which}"] = rows.set_axis(names).rename(columns=_HEADINGS)
        return Summary("Marginal effects", dict(self.attrs), sections, [])
