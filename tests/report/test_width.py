"""A summary fits a terminal of 80 columns, and loses nothing in doing so."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrformula as mr
from mrformula.report.markup import Layout, text_page
from tests.tasks.examples import EXAMPLES, study

LONG = "months_since_the_first_diagnosis_as_recorded_by_the_referring_hospital"
RESPONSE = f"change_in_{LONG}"


def widest(text):
    return max(map(len, str(text).splitlines()))


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_task(name):
    fit = EXAMPLES[name].call(EXAMPLES[name].make(), cov_type="none")
    assert max(widest(fit.summary()), widest(fit.summary2())) <= 80


def test_long_names_and_formulas_and_all_that_follows_a_fit():
    data = study().rename(columns={"t": LONG, "y": RESPONSE})
    candidate = f"~ . + s + I(s^2) + age + z + s:age + s:z + {LONG}:s + {LONG}:age"
    fit = mr.mr_glm(f"{RESPONSE} ~ {LONG} * site", data, outcome=candidate, cov_type="sandwich")
    effect = mr.mr_ate(f"x ~ {LONG}", data, outcome="~ s", cov_type="sandwich")
    results = [fit, effect, mr.pool([fit, fit]), effect.subgroups("site"), effect.contrasts()]
    results += [fit.marginal_effects(LONG, by="site"), fit.get_margeff()]
    results += [fit.sensitivity([-1, 0, 1], by=LONG, term=LONG)]
    texts = [*(each.summary() for each in results), fit.summary2(), mr.missingness(data, RESPONSE)]
    assert max(map(widest, texts)) <= 80
    assert all(term in str(fit.summary()) for term in fit.params.index if len(term) <= 80)


@given(st.lists(st.lists(st.text("ab ", max_size=120), min_size=4, max_size=4), min_size=1))
def test_wrapping_keeps_every_character(cells):
    text = text_page([Layout(cells, "lrrp").within(80)], [])
    assert widest(text) <= 80
    given_letters = Counter("".join(map("".join, cells)))
    assert [text.count(x) for x in "ab"] == [given_letters[x] for x in "ab"]
