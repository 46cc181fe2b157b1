"""Weighted multinomial logit, fitted for a batch of weights at once."""

import numpy as np
from scipy.special import softmax

from mrformula.numerics.arrays import Array, members
from mrformula.numerics.basis import Basis
from mrformula.numerics.newton import Solution, Tolerance, maximise


def class_probabilities(basis: Basis, coef: Array) -> Array:
    """(classes, B, n), from coefficients laid end to end for every class but the first."""
    by_class = coef.reshape(len(coef), -1, basis.size).transpose(1, 0, 2)
    eta = np.zeros((len(by_class) + 1, len(coef), basis.length))
    eta[1:] = by_class @ basis.columns
    return softmax(eta, axis=0)


def fit_multinomial(
    basis: Basis, classes: Array, weights: Array, start: Array, tolerance: Tolerance
) -> Solution:
    """Maximise the likelihood of `classes`, a (classes, n) array of indicators."""
    size, free = len(weights), len(classes) - 1

    def derivatives(coef: Array, active: Array) -> tuple[Array, Array]:
        weight = members(weights, active, size)
        probability = class_probabilities(basis, coef)[1:]
        scores = [basis.project(weight * (classes[a + 1] - probability[a])) for a in range(free)]
        hessian = np.empty((len(weight), free, basis.size, free, basis.size))
        for a in range(free):
            for b in range(a + 1):
                block = basis.gram(weight * probability[a] * ((a == b) - probability[b]))
                hessian[:, a, :, b] = hessian[:, b, :, a] = block
        return np.hstack(scores), hessian.reshape(len(weight), coef.shape[1], -1)

    return maximise(derivatives, start, tolerance)
