"""Arithmetic on duals, against the derivative that complex numbers give."""

from operator import add, mul, sub, truediv

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mrformula.numerics.dual import Dual

X, Y, CONSTANT = np.random.default_rng(0).uniform(1, 2, size=(3, 1, 4))
STEP = 1e-30
# None of these can reach zero, so any expression is safe to divide by.
STEPS = [
    add,
    mul,
    truediv,
    lambda a, b: sub(a, b) ** 2 + 1,
    lambda a, b: (CONSTANT - a) * (a - CONSTANT) * -b + 0.5,
    lambda a, b: CONSTANT / a + b / 3,
]
programs = st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0), st.integers(0)), max_size=4)


def evaluate(program, x, y):
    """Each step combines two earlier values, so that some are used several times."""
    values = [x, y]
    for step, first, second in program:
        values.append(step(values[first % len(values)], values[second % len(values)]))
    return values


@given(programs)
def test_every_intermediate_value_has_its_own_slopes(program):
    duals = evaluate(program, Dual(X, {"x": 1.0}), Dual(Y, {"y": 1.0}))
    by_key = {
        "x": evaluate(program, X + STEP * 1j, Y),
        "y": evaluate(program, X, Y + STEP * 1j),
    }
    for key, stepped in by_key.items():
        for dual, value in zip(duals, stepped, strict=True):
            np.testing.assert_allclose(dual.value, value.real, rtol=1e-9)
            error = dual.slopes.get(key, 0.0) - value.imag / STEP
            assert (np.abs(error) <= 1e-8 * np.abs(value)).all()
