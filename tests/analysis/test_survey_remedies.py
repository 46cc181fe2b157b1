"""Every remedy that a survey's message names is followed here, and must give the right answer."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from mrformula import DataWarning, MRFormulaError, mr_mean
from tests.analysis.test_published_surveys import LONELY, SURVEY, successive_differences
from tests.analysis.test_survey_design import DESIGN
from tests.support import assert_same
from tests.tasks.dropout.panels import FORMULA, gee, make_panel

REPLICATES = successive_differences(SURVEY["w"])
FILE = SURVEY.join(REPLICATES).assign(REPWTP=1)
ASKED_IN_ONE = FILE.assign(full=FILE["full"].where(FILE["stratum"] == 0))
NO_STRATA = {"strata": None, "groups": None}
REPLICATED = {**NO_STRATA, "replicate_weights": REPLICATES, "replicate_scale": "sdr"}
IS_FIRST, IN_LONELY = SURVEY.index == 0, SURVEY["stratum"] < 2
SIZES = SURVEY.groupby("stratum")["psu"].transform("nunique")
ZEROED = SURVEY["w"].mask(IS_FIRST, 0)
WITHOUT_FIRST = {"subset": ~IS_FIRST}
ONE_EACH = {"strata": SURVEY["clinic"], "groups": SURVEY["clinic"]}


@dataclass(frozen=True)
class Case:
    """Arguments that are refused, and by the words of each remedy, those that follow it."""

    refused: dict
    remedies: dict
    right: dict | None = None  # arguments that give the same answer by another route


def unsampled(name, column):
    return Case(
        {name: column.mask(IS_FIRST)},
        {"weight of zero": {"weights": ZEROED}, "Fill it": {name: column, **WITHOUT_FIRST}},
        {name: column, **WITHOUT_FIRST},
    )


CASES = {
    "lonely": Case(
        {"groups": LONELY["psu"]},
        {
            **{f'"{each}"': {"lonely_psu": each} for each in ("adjust", "certainty", "average")},
            "Merge it": {
                "strata": SURVEY["stratum"].clip(2),
                "groups": LONELY["psu"] + 10 * SURVEY["stratum"],
            },
        },
    ),
    "all lonely": Case(
        {**ONE_EACH, "lonely_psu": "average"}, {'lonely_psu="adjust"': {"lonely_psu": "adjust"}}
    ),
    "one cluster of respondents": Case(
        {"groups": LONELY["psu"], "lonely_psu": "adjust", "data": ASKED_IN_ONE},
        {"several clusters": {"data": FILE}},
    ),
    "gap in strata": unsampled("strata", SURVEY["stratum"]),
    "gap in groups": unsampled("groups", SURVEY["psu"]),
    "gap in fpc": unsampled("fpc", 5 * SIZES),
    "gap in weights": Case(
        {"weights": SURVEY["w"].mask(IS_FIRST)},
        {"weight of zero": {"weights": ZEROED}},
        WITHOUT_FIRST,
    ),
    "gap in groups alone": Case(
        {"strata": None, "groups": SURVEY["clinic"].mask(IS_FIRST)},
        {"weight of zero": {"weights": ZEROED}},
        {"strata": None, "groups": "clinic", **WITHOUT_FIRST},
    ),
    "gap in a replicate": Case(
        {**REPLICATED, "replicate_weights": REPLICATES[1:].reindex(SURVEY.index)},
        {"weight of zero": {"weights": ZEROED}},
        {**REPLICATED, **WITHOUT_FIRST},
    ),
    "fpc for some": Case(
        {"groups": LONELY["psu"], "fpc": np.where(IN_LONELY, 1, np.nan)},
        {"infinity means no correction": {"fpc": np.where(IN_LONELY, 1, np.inf)}},
        {"groups": LONELY["psu"], "lonely_psu": "certainty"},
    ),
    "fpc of both kinds": Case(
        {"fpc": np.where(IN_LONELY, 0.2, 5 * SIZES)},
        {"population's count": {"fpc": 5 * SIZES}, "sampling fraction": {"fpc": 0.2}},
        {"fpc": 5 * SIZES},
    ),
    "fpc varies": Case({"fpc": "age"}, {"the same value": {"fpc": 30}}),
    "census": Case({"fpc": SIZES}, {"Leave fpc out": {"fpc": None}}, {}),
    "no weights to derive": Case(
        {"fpc": np.inf, "weights": None}, {"Pass weights=": {"weights": "w"}}, {}
    ),
    "pattern": Case(
        {**REPLICATED, "replicate_weights": "REPWTP"},
        {'regex="^REPWTP?[0-9]"': {"replicate_weights": FILE.filter(regex="^REPWTP?[0-9]")}},
        REPLICATED,
    ),
    "flag": Case(
        {**REPLICATED, "replicate_weights": FILE.filter(regex="^REPWT")},
        {"take it out": {"replicate_weights": list(REPLICATES)}},
        REPLICATED,
    ),
    "full weight": Case(
        {**REPLICATED, "replicate_weights": ["w", *REPLICATES]},
        {"Take it out": {"replicate_weights": list(REPLICATES)}},
        REPLICATED,
    ),
    "factors": Case(
        {**REPLICATED, "replicate_weights": REPLICATES.div(SURVEY["w"], axis=0)},
        {"multiply each by the weights": {"replicate_weights": REPLICATES}},
    ),
    "replicate without weight": Case(
        {**REPLICATED, "weights": ZEROED},
        {"Set those values to zero": {"replicate_weights": REPLICATES.mul(~IS_FIRST, axis=0)}},
        {**REPLICATED, **WITHOUT_FIRST},
    ),
    "no scale": Case(
        {**REPLICATED, "replicate_scale": None},
        {'"sdr"': {"replicate_scale": "sdr"}, "4/16": {"replicate_scale": 4 / 16}},
        REPLICATED,
    ),
    "scale alone": Case(
        {**NO_STRATA, "replicate_scale": "sdr"},
        {"Pass those": {"replicate_weights": REPLICATES}, "neither": {"replicate_scale": None}},
    ),
    "two designs": Case(
        {**REPLICATED, **DESIGN},
        {"Give one": NO_STRATA, "the other": {"replicate_weights": None, "replicate_scale": None}},
    ),
    "replicates alone": Case({**REPLICATED, "weights": None}, {"Pass weights=": {"weights": "w"}}),
    "df": Case({"df": -1}, {"Leave it out": {"df": None}}, {}),
    "gap in the subset": Case(
        {"subset": SURVEY["y"].convert_dtypes() > 5},
        {".fillna(False)": {"subset": (SURVEY["y"].convert_dtypes() > 5).fillna(False)}},
    ),
    "subset of numbers": Case({"subset": "age"}, {"age >= 18": {"subset": "age >= 18"}}, {}),
}


def fit(response="full", **arguments):
    return mr_mean(response, **{"data": FILE, **DESIGN, "method": "cc", **arguments})


@pytest.mark.parametrize("name", CASES)
def test_following_the_message_works_and_drops_no_row(name):
    case = CASES[name]
    with pytest.raises(MRFormulaError) as refusal:
        fit(**case.refused)
    assert not re.search(r"drop|remove|delete", str(refusal.value), re.IGNORECASE)
    for words, change in case.remedies.items():
        assert words in str(refusal.value)
        found = fit(**{**case.refused, **change})
        assert abs(found.params.item() - SURVEY["full"].mean()) < 2
        assert 0 < found.bse.item() < 0.3
        if case.right is not None:
            assert_same(found, fit(**case.right))


def test_the_warning_about_clusters_numbered_within_strata():
    data = pd.concat([SURVEY] * 2, ignore_index=True)
    with pytest.warns(DataWarning, match="pass strata= too"):
        mr_mean("full", data, method="cc", groups="psu", cov_type="none")
    assert_same(mr_mean("full", data, method="cc", **DESIGN), fit())


def test_the_remedies_for_clusters_of_subjects():
    panel = make_panel(60, seed=1).assign(practice=lambda d: d["id"] % 20)
    options = {"method": "cc", "weights": "w", "cov_type": "sandwich"}
    is_first = panel["id"] == panel["id"].iloc[0]
    clusters = panel["practice"].mask(is_first)
    with pytest.raises(MRFormulaError, match="clusters is missing.*weight of zero"):
        gee(FORMULA, panel, clusters=clusters, **options)
    assert_same(
        gee(FORMULA, panel.assign(w=panel["w"] * ~is_first), clusters=clusters, **options),
        gee(FORMULA, panel[~is_first], clusters="practice", **options),
    )
    with pytest.raises(MRFormulaError, match="in one cluster.*several clusters, or leave"):
        gee(FORMULA, panel, clusters=np.ones(len(panel)), **options)
    with pytest.raises(MRFormulaError, match="clusters= would count it twice"):
        gee(FORMULA, panel, clusters="practice", **options, replicate_weights=["w", "w"])


def test_the_warning_about_a_stratum_spelt_in_two_ways():
    strata = SURVEY["stratum"].astype(str).mask(IS_FIRST, lambda names: names + " ")
    with pytest.warns(DataWarning, match=r"strata has levels that differ only by spaces.*strip"):
        fit(strata=strata, lonely_psu="adjust")
    assert_same(fit(strata=strata.str.strip()), fit())


@pytest.mark.parametrize("design", [{}, {"strata": None, "groups": "clinic"}, REPLICATED])
def test_missing_drop_keeps_the_design_as_a_subset_does(design):
    has_gap = SURVEY["clinic"] % 15 == 3  # whole clusters
    data = FILE.assign(x=FILE["x"].mask(has_gap))
    options = {"data": data, "propensity": "~ x", "method": "mr", **design}
    with pytest.warns(DataWarning, match="Dropped"):
        dropped = fit("y", **options, missing="drop")
    expected = fit("y", **options, subset=~has_gap)
    np.testing.assert_allclose(dropped.summary_frame(), expected.summary_frame())
