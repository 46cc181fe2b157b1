"""What CDISC's analysis files say of their own rows."""

import re

import pandas as pd

from mrformula.frames.columns import text_levels

DTYPE = "DTYPE"  # the column that says how a row was derived

# The codes of DTYPE for a value that stands in for one not measured: those of CDISC's list, and
# sponsors' usual additions. AVERAGE, MAXIMUM, MINIMUM, COPY and the limits of an assay, such as
# LLOQ, all come from measurements at that visit.
_IMPUTING = re.compile(
    r"""(?ix) (?<![a-z]) (
        [a-z]*OCF | NOCB                        # carried forward, or backward
      | BC | WC | BOC | WOC | WOV | MOV | MOTH  # a best, worst or mean value
      | LOV | LVPD | ENDPOINT                   # the last value seen
      | ML | INTERP | EXTRAP | PHANTOM | M?NRI | MI | MCMC | IMPUT[a-z]*
    ) (?![a-z])"""
)


def imputing_codes(dtype: pd.Series) -> list[str]:
    """Those values of a DTYPE column which mark an imputed response."""
    return [code for code in text_levels(dtype) if _IMPUTING.search(code)]
