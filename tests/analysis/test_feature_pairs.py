"""Every pair of features gives a correct result or the refusal that is meant.

By default the pairs are covered by analyses that have several features at once, and the approaches take turns, so that
each meets every feature that it supports. With `--every-combination`, each pair is tried alone under every approach.
"""

from collections import Counter
from itertools import combinations
from math import prod

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.analysis.features import FEATURES, IMPOSSIBLE, REFUSED, case_with, estimates, rows_of
from tests.cases import APPROACHES, EVENT_HISTORIES

MOST_FEATURES, MOST_COST = 4, 4
PAIRS = [pair for pair in combinations(FEATURES, 2) if frozenset(pair) not in IMPOSSIBLE]
WORKING = [pair for pair in PAIRS if frozenset(pair) not in REFUSED]
WORKING_SETS = set(map(frozenset, WORKING))


def takers(features):
    able = [name for name in APPROACHES if all(name in FEATURES[feature].approaches for feature in features)]
    return [name for name in able if not any(frozenset([*pair, name]) in REFUSED for pair in combinations(features, 2))]


def can_join(feature, group, approach):
    features = [*group, feature]
    together = all(frozenset([feature, other]) in WORKING_SETS for other in group)
    cost = prod(FEATURES[name].cost for name in features) * (4 if approach in EVENT_HISTORIES else 1)
    return together and cost <= MOST_COST and approach in takers(features)


def covering_set():
    """Groups of features, each with an approach. They hold every pair, and each feature with all its approaches."""
    wanted = [*WORKING, *((name, approach) for name in FEATURES for approach in takers([name]))]
    left, turns = set(map(frozenset, wanted)), Counter()

    def gain(name, others):
        return sum(frozenset([name, other]) in left for other in others)

    for pair in (pair for pair in wanted if frozenset(pair) in left):
        group = [name for name in pair if name in FEATURES]
        able = [name for name in pair if name in APPROACHES] or takers(group)
        if not able:
            continue
        approach = max(able, key=lambda name: (gain(name, group), name not in EVENT_HISTORIES, -turns[name]))
        while len(group) < MOST_FEATURES:
            gains = {name: gain(name, [*group, approach]) for name in FEATURES if can_join(name, group, approach)}
            if not any(gains.values()):
                break
            group.append(max(gains, key=gains.get))
        left -= set(map(frozenset, combinations([*group, approach], 2)))
        turns[approach] += 1
        yield tuple(name for name in FEATURES if name in group), approach


def under_every_approach(groups):
    return [(features, approach) for features in groups for approach in takers(features)]


def in_turn(groups):
    return [(features, able[k % len(able)]) for k, features in enumerate(groups) if (able := takers(features))]


def pytest_generate_tests(metafunc):
    every, alone = metafunc.config.getoption("every_combination"), [(name,) for name in FEATURES]
    choose = under_every_approach if every else in_turn
    if metafunc.function is test_features_together:
        cases = under_every_approach([*alone, *WORKING]) if every else list(covering_set())
    elif metafunc.function is test_a_refusal:
        cases = choose([pair for pair in PAIRS if frozenset(pair) in REFUSED])
        cases += [(pair, name) for pair in WORKING for name in APPROACHES if frozenset([*pair, name]) in REFUSED]
        cases += [(each, approach) for each in alone for approach in APPROACHES if approach not in takers(each)]
    else:
        cases = choose(alone)
    metafunc.parametrize(("features", "approach"), cases, ids=[f"{'+'.join(each)}-{name}" for each, name in cases])


def test_features_together(features, approach):
    case = case_with(features, approach)
    found = estimates(case)
    for feature in features:
        FEATURES[feature].check(case, found)


def test_a_refusal(features, approach):
    words = REFUSED.get(frozenset(features)) or REFUSED.get(frozenset([*features, approach]))
    words = words or FEATURES[features[0]].refusal
    assert words
    with pytest.raises(cm.OptionError, match=words):
        case_with(features, approach).estimate()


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
    corrected = plain.measurement_error("age", error_sd=[1e-5], method="simex", simulations=2, seed=1, effects=["te"])
    totals = rows_of(plain.table["estimate"], "te")
    np.testing.assert_allclose(np.sort(corrected.table["estimate"]), np.sort([*totals, *totals]), rtol=1e-4, atol=1e-6)
