"""What the delta of a sensitivity analysis means, in words. Each task declares one of these."""

import numpy as np


class ShiftOfMeans:
    assumption = "missing at random"  # under which delta is zero
    base = "similar respondents"

    def moved(self, response: str) -> str:
        return f"the missing values of {response}"

    def meaning(self, moved: str, base: str) -> str:
        return f"how far {moved} are, on average, above those of {base}"

    def on_axis(self, base: str) -> str:
        return f"missing minus {base}"

    def at(self, delta: float, moved: str, base: str) -> str:
        direction = "lower" if delta < 0 else "higher"
        return f"{moved} are on average {_rounded(abs(delta))} {direction} than those of {base}"

    def on_scale(self, scale: str) -> str:
        return ", on the link's scale" if scale == "link" else ""


class ShiftOfHazards(ShiftOfMeans):
    assumption = "censoring at random"
    base = "similar subjects who stayed"

    def moved(self, response: str) -> str:
        return "those censored before the horizon"

    def meaning(self, moved: str, base: str) -> str:
        return f"the log hazard ratio of the event for {moved}, from then on, against {base}"

    def on_axis(self, base: str) -> str:
        return "log hazard ratio once censored"

    def at(self, delta: float, moved: str, base: str) -> str:
        ratio = _rounded(np.exp(delta))
        return f"{moved} then have {ratio} times the hazard of {base} (delta = {_rounded(delta)})"

    def on_scale(self, scale: str) -> str:
        return ""


def _rounded(value: float) -> str:
    return np.format_float_positional(value, 4, fractional=False, trim="-")
