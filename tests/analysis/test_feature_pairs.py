"""Every pair of features gives a correct result or the refusal that is meant.

In the covering set one analysis has several features at once, and the check of one of them covers its pairs with the
others. The approaches take turns, so that each meets every feature that it supports. With `--every-combination`, each
pair is tried alone under every approach, with both checks.
"""

from collections import Counter
from itertools import combinations
from math import prod

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.analysis.features import (
    FEATURES,
    IMPOSSIBLE,
    REFUSED,
    WITH_TWO_OUTCOMES,
    assert_same,
    case_with,
    estimates,
    rows_of,
)
from tests.cases import APPROACHES, EVENT_HISTORIES

MOST_FEATURES, MOST_COST = 5, 4
PAIRS = [pair for pair in combinations(FEATURES, 2) if frozenset(pair) not in IMPOSSIBLE]
WORKING = [pair for pair in PAIRS if frozenset(pair) not in REFUSED]


def takers(features):
    return [name for name in APPROACHES if all(name in FEATURES[feature].approaches for feature in features)]


def cost_of(features, approach):
    return prod(FEATURES[name].cost for name in features) * (4 if approach in EVENT_HISTORIES else 1)


def go_together(features, approach):
    parts = (frozenset(part) for size in (2, 3) for part in combinations(features, size))
    apart = any(part in REFUSED or part in IMPOSSIBLE for part in parts)
    return cost_of(features, approach) <= MOST_COST and approach in takers(features) and not apart


def covering_set():
    """The feature to check, all the features, and an approach. They hold every pair, and each feature's approaches."""
    turns, partners = Counter(), {name: takers([name]) for name in FEATURES}
    for pair in WORKING:
        checked, other = sorted(pair, key=lambda name: (FEATURES[name].rough, FEATURES[name].cost))
        partners[checked].insert(0, other)
    for checked, left in partners.items():
        while left:
            group = [checked, *{left[0]} & FEATURES.keys()]
            able = [name for name in takers(group) if left[0] not in APPROACHES or name == left[0]]
            approach = max(able, key=lambda name: (name in left, name not in EVENT_HISTORIES, -turns[name]))
            unmet = [name for name in FEATURES if approach in partners[name]]
            for name in (name for name in (*left, *unmet) if name in FEATURES and name not in group):
                if len(group) < MOST_FEATURES and go_together([*group, name], approach):
                    group.append(name)
            for name in group:
                met = [approach, *group] if name == checked else [approach, checked]
                partners[name][:] = [each for each in partners[name] if each not in met]
            turns[approach] += 1
            yield [checked], tuple(name for name in FEATURES if name in group), approach


def under_every_approach(groups):
    return [(features, approach) for features in groups for approach in takers(features)]


def in_turn(groups):
    return [(features, able[k % len(able)]) for k, features in enumerate(groups) if (able := takers(features))]


def named(features, approach):
    return f"{'+'.join(features)}-{approach}"


def pytest_generate_tests(metafunc):
    every, alone = metafunc.config.getoption("every_combination"), [(name,) for name in FEATURES]
    choose = under_every_approach if every else in_turn
    if metafunc.function is test_features_together:
        whole = ((features, features, approach) for features, approach in under_every_approach([*alone, *WORKING]))
        cases = list(whole if every else covering_set())
        ids = [f"{'+'.join(checked)} in {named(*case)}" for checked, *case in cases]
        return metafunc.parametrize(("checked", "features", "approach"), cases, ids=ids)
    if metafunc.function is test_a_refusal:
        cases = choose([tuple(name for name in FEATURES if name in features) for features in REFUSED])
        cases += [(each, approach) for each in alone for approach in APPROACHES if approach not in takers(each)]
    elif metafunc.function is test_a_feature_with_a_second_outcome:
        cases = [(each, takers(each)[0]) for each in alone]
    else:
        cases = choose(alone)
    return metafunc.parametrize(("features", "approach"), cases, ids=[named(*case) for case in cases])


def test_features_together(checked, features, approach):
    case = case_with(features, approach)
    found = estimates(case)
    for feature in checked:
        FEATURES[feature].check(case, found)


@pytest.mark.sampled
def test_a_feature_with_a_second_outcome(features, approach):
    case = case_with(features, approach)
    both = case.changed(others=(*case.others, cm.Outcome("stroke", family="logistic")))
    if words := next((WITH_TWO_OUTCOMES[name] for name in features if name in WITH_TWO_OUTCOMES), None):
        with pytest.raises(cm.CausalMedError, match=words):
            estimates(both)
    else:
        assert_same(
            both.estimate(inference="none").part(outcome=case.outcome.name).table["estimate"], estimates(case), case
        )


def test_a_refusal(features, approach):
    words = REFUSED.get(frozenset(features)) or FEATURES[features[0]].refusal
    assert words
    with pytest.raises(cm.CausalMedError, match=words):
        case_with(features, approach).estimate()


@pytest.mark.sampled
def test_a_feature_with_checks_files_and_sensitivity(features, approach, tmp_path):
    case = case_with(features, approach)
    result = case.estimate(checks=True)
    result.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json")
    pd.testing.assert_frame_equal(loaded.table, result.table)
    loaded.study.save(tmp_path / "study.yaml")
    again = cm.Study.load(tmp_path / "study.yaml").estimate(case.data, **{**loaded.options, "checks": False})
    pd.testing.assert_frame_equal(again.table, result.table)

    assert (result.e_values().table["e_value"] >= 1).all()
    plain = case.estimate(inference="none")
    if features == ("crossed",):
        with pytest.raises(cm.OptionError, match="cannot take crossed clusters"):
            plain.measurement_error("age", error_sd=1)
        return
    corrected = plain.measurement_error("age", error_sd=[1e-5], method="simex", simulations=2, seed=1, effects=["te"])
    totals = rows_of(plain.table["estimate"], "te")
    np.testing.assert_allclose(np.sort(corrected.table["estimate"]), np.sort([*totals, *totals]), rtol=1e-4, atol=1e-6)
