"""The table of a fit's estimates, with their intervals and the coefficients' p-values and rate ratios."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._engines.paper.fits import Fits
from zmscd._engines.paper.inference.delta import public_values
from zmscd._engines.paper.inference.persistence import pvalues
from zmscd._engines.paper.inference.remarks import remarks
from zmscd._engines.paper.inference.wald import wald_intervals


def estimates_table(
    fits: Fits, names: pd.Index, errors: NDArray, level: float, slowness: NDArray | None = None
) -> pd.DataFrame:
    """Return a row for each of one series' ``public_values``, as ``Summary.parameters`` describes it."""
    lower, upper = wald_intervals(fits, errors[None], level, slowness)[0].T
    columns = {"estimate": public_values(fits)[0], "se": errors, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"note": remarks(fits, errors, slowness)}, index=names)
    if fits.coefficients.size:
        coefficient = np.arange(len(table)) >= len(fits.columns())
        table["pvalue"] = np.where(coefficient, pvalues(fits, errors[None], slowness)[0], np.nan)
        with np.errstate(over="ignore"):
            for name, source in (("", "estimate"), ("_lower", "lower"), ("_upper", "upper")):
                table[f"rate_ratio{name}"] = np.exp(table[source].where(coefficient))
    return table
