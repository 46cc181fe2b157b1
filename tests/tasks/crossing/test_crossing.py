"""Every task with every design, kind of `missing=` and use of a result, a pair at a time.

A cell checks values by an identity, or expects a refusal that is named here. A task takes part by
having a line in `tests/tasks/examples.py`.
"""

import pickle
from functools import partial
from itertools import combinations, product
from typing import get_args

import numpy as np
import pandas as pd
import pytest

from mrformula import DataError, FormulaError, MRFormulaError
from mrformula.problem.specification import Missing
from mrformula.tasks.registry import TASKS
from tests.tasks.crossing.designs import DESIGNS, N_CLUSTERS
from tests.tasks.crossing.uses import USES, estimates
from tests.tasks.examples import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::mrformula.MRFormulaWarning")

NAMES = [name for name, each in EXAMPLES.items() if "missing" not in each.call.keywords]
MARGINS = "marginal_means", "marginal_effects", "margin_sensitivity", "margin_subgroups"
SHIFTS = "sensitivity", "margin_sensitivity"
OF_A_NUMBER = *SHIFTS, "reference_based"
# By an example's task, or what it needs of its method: the uses that it refuses, and its words.
REFUSALS = {
    "mean": {("contrasts",): "It has none; use mr_glm"},
    "means": {MARGINS: "It has none; use mr_glm", ("column_effects",): "no covariates"},
    "shares": {(*MARGINS, "prediction"): "no covariates", ("sensitivity",): "one level's share"},
    "arms": {("column_effects",): "are marginal effects already"},
    "ordinal": {OF_A_NUMBER: "a factor has none", ("column_effects",): "for a single mean"},
    "multinomial": {OF_A_NUMBER: "a factor has none", ("column_effects",): "for a single mean"},
    "ate shares": {OF_A_NUMBER: "a factor has none"},
    "ate rates": {("survey_weights",): "cannot reproduce a rate"},
    "quantiles": {SHIFTS: "does not cover quantiles", ("influence",): "not smooth"},
    "censoring": {
        (*MARGINS, "column_effects", "prediction"): "needs a regression on covariates",
        ("survey_weights",): "cannot reproduce a survival curve",
    },
    "kernels": {
        (*SHIFTS, "reference_based"): "does not cover quantiles or cel_glm",
        ("drop_one",): "cannot do without a candidate",
        ("survey_weights",): "no single set of weights",
    },
    "visits": {("survey_weights",): "no single set of weights"},
}


def kinds_of_missing(name):
    return TASKS[EXAMPLES[name].task].missing


def cells():
    """Every task in every design, with the other choices rotated until each pair has met."""
    found, uses = {}, list(USES)
    for (row, name), (column, design) in product(enumerate(NAMES), enumerate(DESIGNS)):
        kinds = kinds_of_missing(name)
        own = [use for k, use in enumerate(uses) if (k + row) % len(DESIGNS) == column]
        found[name, design, kinds[(2 * row + column) % len(kinds)]] = own
    for missing, design in product(get_args(Missing), DESIGNS):
        if not any(key[1:] == (design, missing) for key in found):
            found[NAMES[0], design, missing] = []
    for missing, use in product(get_args(Missing), uses):
        sharing = [own for key, own in found.items() if key[2] == missing]
        if not any(use in own for own in sharing):
            min(sharing, key=len).append(use)
    return found


CELLS = cells()


def test_every_pair_of_choices_meets():
    met = {
        pair for key, own in CELLS.items() for use in own for pair in combinations((*key, use), 2)
    }
    met |= {pair for key in CELLS for pair in combinations(key, 2)}
    wanted = {(name, each) for name in NAMES for each in (*DESIGNS, *kinds_of_missing(name), *USES)}
    wanted |= {*product(DESIGNS, [*get_args(Missing), *USES]), *product(get_args(Missing), USES)}
    assert wanted - met == set()


def prepared(name, missing):
    """The example's call and data, with gaps that this kind of `missing=` deals with."""
    example = EXAMPLES[name]
    data, call = example.make(), example.call
    data = data.assign(id=data[example.unit] if example.unit else data.index)
    data = data.assign(unit=data["id"], cluster=data["id"] // 2 % N_CLUSTERS)
    has_gap, arm = data["id"] % 11 == 0, "t" if "t" in data else "arm"
    data = data.assign(noise=np.sin(data["id"]).mask(has_gap & (missing != "raise")))
    formula, options = call.args[0], {**call.keywords, "missing": missing, "n_boot": 4, "rng": 1}
    if missing == "model":
        formula, options["outcome"] = f"{formula} + noise", "~ . + s"
    else:
        role = "propensity" if "propensity" in options else "outcome"
        options[role] += " + noise"
    if example.needs == ("regressions",):
        formula += f" + {arm}"
    data.attrs = {"new rows": data.dropna().head(3).to_dict("list"), "arm": arm}
    return partial(call.func, formula, **options), data


def refusal(name, missing, use):
    example, found = EXAMPLES[name], {}
    if example.needs not in [("regressions",), ("visits",), ("arms",)]:
        found["reference_based"] = "mr_gee or mr_glm"
    if missing == "model":
        found["reference_based"] = "has gaps in|mr_gee or mr_glm"
    for need in (*example.needs, example.task):
        found |= {each: words for uses, words in REFUSALS.get(need, {}).items() for each in uses}
    return found.get(use)


def assert_close(found, expected, errors, tolerance, context):
    found, expected = (np.asarray(each, dtype=float) for each in (found, expected))
    unit = np.abs(expected).max() / 10 if errors is None else np.asarray(errors)
    assert np.isfinite(expected).all(), context
    assert (np.abs(found - expected) <= tolerance * unit + 1e-9).all(), (context, found, expected)


@pytest.mark.parametrize(("name", "design", "missing"), CELLS)
def test_a_cell(name, design, missing):
    call, data = prepared(name, missing)
    if (name, design) == ("kernel", "subset"):  # too small for the sandwich: each row is refitted
        data = data.head(160)
    elif name == "kernel" and design in ("plain", "weights"):  # its subgroups would be too
        call = partial(call, cov_type="sandwich")
    sample = DESIGNS[design](data, "clusters" if EXAMPLES[name].unit else "groups")
    fit, (other, options) = call(data, **sample.options), sample.twin
    other.attrs = data.attrs
    is_random = fit.cov_type == "bootstrap"
    by_hand = [] if is_random else sample.reweightings
    twin = call(other, **options, **({"cov_type": "none"} if by_hand else {}))
    refits = [call(data, weights=each, cov_type="none") for each in by_hand]
    loaded = pickle.loads(pickle.dumps(fit))
    formula = call.args[0]
    variable = "x" if "~ x" in formula else formula.split("~")[-1].split()[-1]
    variable = data.attrs["arm"] if EXAMPLES[name].unit else variable

    for use in (estimates, *map(USES.get, CELLS[name, design, missing])):
        if words := refusal(name, missing, use.__name__):
            with pytest.raises(MRFormulaError, match=words):
                use(fit, data, variable)
            continue
        values, errors = use(fit, data, variable)
        saved = use(loaded, data, variable)
        assert_close(saved[0], values, errors, 1e-6, (use.__name__, "saved"))
        if use.__name__ == "joint_test" and by_hand:  # whose twin has no errors to test with
            continue
        expected, expected_errors = use(twin, other, variable)
        # mr_ate adjusts a shift with knots at the rows' quartiles, whatever their weights.
        has_knots = EXAMPLES[name].task.startswith("ate") and design == "weights"
        has_knots &= use.__name__ in (*SHIFTS, "reference_based")
        assert_close(values, expected, errors, 0.05 if has_knots else 0.01, (use.__name__, "twin"))
        if errors is None or is_random:
            continue
        if refits:
            changes = [
                np.asarray(use(each, data, variable)[0]) - np.asarray(values) for each in refits
            ]
            changes = changes - np.mean(changes, axis=0) if sample.is_centred else changes
            expected_errors = np.sqrt(sample.scale * np.sum(np.square(changes), axis=0))
        assert_close(
            errors, expected_errors, errors + np.mean(errors), 0.03, (use.__name__, "errors")
        )
        assert_close(saved[1], errors, errors, 1e-6, (use.__name__, "saved errors"))


@pytest.mark.parametrize("name", NAMES)
def test_each_kind_of_missing_does_what_it_says(name):
    call, data = prepared(name, "drop")
    call, whole = partial(call, cov_type="none"), data.dropna(subset="noise")
    expected = call(whole, missing="raise").params
    pd.testing.assert_series_equal(call(data).params, expected)
    pd.testing.assert_series_equal(call(whole, missing="indicate").params, expected)
    with pytest.raises(DataError, match="'noise' is missing in"):
        call(data, missing="raise")
    if "model" not in kinds_of_missing(name):
        with pytest.raises(FormulaError, match="missing='model'"):
            call(data, missing="model")
