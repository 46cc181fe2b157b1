"""statsmodels' families and links, in the form that Newton's method and the sandwich need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from mrformula.numerics.arrays import Array

FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
}
LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchit": links.Cauchy,
    "logc": links.LogC,
    "inverse": links.InversePower,
    "inverse_squared": links.InverseSquared,
    "sqrt": links.Sqrt,
}
CATEGORICAL = ("ordinal", "multinomial")  # the families of a factor, which statsmodels lacks
CONTINUOUS = ("gaussian", "gamma", "inverse_gaussian")
LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True)
class Family:
    """A variance function and a link.

    A row's score is x D (y - mu), where the multiplier D is (dmu/deta) / V(mu).
    """

    name: str
    link: Any

    @classmethod
    def named(cls, name: str) -> Family:
        return cls(name, links.Logit() if name in CATEGORICAL else FAMILIES[name]().link)

    @cached_property
    def link_name(self) -> str:
        names = [name for name, kind in LINKS.items() if type(self.link) is kind]
        if type(self.link) is links.Power:
            return f"power({self.link.power})"
        return names[0] if names else type(self.link).__name__

    def __str__(self) -> str:
        return f"{self.name}, {self.link_name} link"

    @cached_property
    def variance(self) -> Any:
        return FAMILIES[self.name].variance if self.name != "binomial" else families.varfuncs.binary

    @cached_property
    def is_canonical(self) -> bool:
        """Whether the multiplier is exactly one."""
        pair = self.name, self.link_name
        return pair in {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}

    @property
    def is_linear(self) -> bool:
        return self.is_canonical and self.name == "gaussian"

    @property
    def is_categorical(self) -> bool:
        """Whether it models a factor, and so has no variance function."""
        return self.name in CATEGORICAL

    @property
    def gives_probabilities(self) -> bool:
        return self.name == "binomial" or self.is_categorical

    @property
    def can_separate(self) -> bool:
        """Whether some rows can be fitted perfectly, by infinite coefficients."""
        return self.gives_probabilities or self.name == "poisson"

    @property
    def can_run_away(self) -> bool:
        """Whether the mean grows faster than the linear predictor, without bound."""
        is_curved = isinstance(self.link, links.Power) and self.link.power < 1
        return is_curved or isinstance(self.link, links.Log)

    @property
    def direction(self) -> int:
        """-1 where the mean falls as the linear predictor rises, and else 1."""
        return 1 if self.link.deriv(np.array(0.5)) > 0 else -1

    @cached_property
    def _predictor_range(self) -> Array | None:
        """Beyond this, a probability rounds to 0 or 1 and the multiplier becomes 0/0."""
        if not isinstance(self.link, links.Logit) or self.is_canonical:
            return None
        return self.link(np.array([LEAST_PROBABILITY, 1 - LEAST_PROBABILITY]))

    def _bounded(self, eta: Array) -> Array:
        limits = self._predictor_range
        return eta if limits is None else np.clip(eta, limits[0], limits[1])

    def mean(self, eta: Array) -> Array:
        if self.is_canonical and self.name == "binomial":  # in place: this is the hottest line
            mean = np.negative(eta)
            np.exp(mean, out=mean)
            mean += 1
            return np.reciprocal(mean, out=mean)
        return self.link.inverse(self._bounded(eta))

    def slope(self, eta: Array, mean: Array) -> Array:
        """dmu/deta."""
        if not self.is_canonical:
            return self.link.inverse_deriv(self._bounded(eta))
        if self.name == "binomial":
            return mean * (1 - mean)
        return mean if self.name == "poisson" else np.ones(())

    def multiplier(self, eta: Array, mean: Array) -> tuple[Array, Array]:
        """D and dD/deta; NaN where the mean is outside the family's range."""
        if self.name != "gaussian":
            inside = (mean > 0) & (mean < (1 if self.name == "binomial" else np.inf))
            mean = np.where(inside, mean, np.nan)
        variance = self.variance(mean)
        slope, eta = self.slope(eta, mean), self._bounded(eta)
        if self.link_name == "cloglog":  # statsmodels goes by way of the mean, slowly and roughly
            curvature = slope * (1 - np.exp(eta))
        else:
            curvature = self.link.inverse_deriv2(eta.ravel()).reshape(eta.shape)
        value = slope / variance
        return value, curvature / variance - value**2 * self.variance.deriv(mean)

    def cdf(self, point: Array, mean: Array, dispersion: Array) -> Array:
        if self.name != "gaussian":
            return self.cdf_and_pdf(point, mean, dispersion)[0]
        return special.ndtr((point - mean) * dispersion**-0.5)

    def cdf_and_pdf(self, point: Array, mean: Array, dispersion: Array) -> tuple[Array, Array]:
        """The distribution and density functions of a continuous family."""
        if self.name == "gaussian":
            precision = dispersion**-0.5
            standardised = point - mean
            standardised *= precision
            density = np.square(standardised)
            density *= -0.5
            np.exp(density, out=density)
            density *= precision / np.sqrt(2 * np.pi)
            return special.ndtr(standardised, out=standardised), density
        if self.name == "gamma":
            distribution, shape, scale = stats.gamma, 1 / dispersion, mean * dispersion
        else:
            distribution, shape, scale = stats.invgauss, mean * dispersion, 1 / dispersion
        cdf = distribution.cdf(point, shape, scale=scale)
        return cdf, distribution.pdf(point, shape, scale=scale)


GAUSSIAN = Family.named("gaussian")
BINOMIAL = Family.named("binomial")
POISSON = Family.named("poisson")
ORDINAL = Family.named("ordinal")
MULTINOMIAL = Family.named("multinomial")
