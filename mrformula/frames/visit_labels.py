"""The order of visits that are named in words, such as "Week 2"."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from mrformula.numerics.arrays import Array

# In "Day -7" the dash is a sign, and in "Week-2" it is not.
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\S)-)?\d+(?:\.\d+)?)(\D*?)s?")
_UNIT_OF_TIME = re.compile(r"\b(hour|day|week|wk|month|year|[dwm]\b)")
_OPENING = {"screening": -2.0, "baseline": -1.0}


def numbers_in(labels: Sequence[str]) -> Array:
    """A number that orders each label, or NaN where that would be a guess.

    Labels are in order if they differ only by one number. Screening and baseline come before them.
    """
    texts = [" ".join(label.lower().split()) for label in labels]
    matches = [_NUMBERED.fullmatch(text) for text in texts]
    forms = Counter(match.group(1, 3) for match in matches if match)
    form = max(forms, key=forms.__getitem__, default=())
    numbers = np.array([float(m[2]) if m and m.group(1, 3) == form else np.nan for m in matches])
    known = np.sort(numbers[~np.isnan(numbers)])
    # The baseline may be what is lacking between "Visit 1" and "Visit 3".
    if (known > 0).all() and (_UNIT_OF_TIME.search(" ".join(form)) or (np.diff(known) <= 1).all()):
        return np.array([_OPENING.get(*pair) for pair in zip(texts, numbers, strict=True)])
    return numbers
