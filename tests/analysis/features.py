"""Each feature of an analysis, with a check that gets the same numbers another way while the other features stay on."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from causalmed_approaches.multistate import illness_death
from tests.cases import APPROACHES, EVENT_HISTORIES, base_case, survival

ORDINARY = set(APPROACHES) - EVENT_HISTORIES
REPLICATES = ("rw1", "rw2", "rw3")


@cache
def table():
    rows = base_case("regression").data
    halves = np.random.default_rng(2).choice([0.5, 1.5], (len(REPLICATES), rows["clinic"].max() + 1))
    return rows.assign(
        **{name: rows["copies"] * half[rows["clinic"]] for name, half in zip(REPLICATES, halves, strict=True)},
        set=rows.index // 6,
        high=1 * (rows["marker"] > 1.6),
    )


def case_with(features, approach):
    case = base_case(approach).changed(data=table()).asking(checks=False)
    if "matched" in features:  # A matched set is sampled whole, so its rows share a weight.
        case = case.edited(lambda rows: rows.assign(copies=rows.groupby("set")["copies"].transform("first")))
    for feature in features:
        case = FEATURES[feature].add(case)
    return case


def estimates(case):
    return case.estimate(inference="none").table["estimate"]


def rows_of(found, effect):
    return found[found.index.get_level_values("effect") == effect].to_numpy()


def assert_same(found, expected, case, rtol=1e-6):
    if isinstance(case.options.get("missing"), cm.Impute):
        # Other rows or columns give other random imputations, so only the effects, not their shares, stay close.
        effects = ~found.index.get_level_values("effect").str.match("p(m|e|rop)")
        if "moderator" in found.index.names:  # A difference between two values carries the noise of both.
            effects &= found.index.get_level_values("moderator").isin([40, 60])
        np.testing.assert_allclose(found[effects], expected[effects], rtol=0.05, atol=0.02)
    else:
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-8)


def without(mapping, *keys):
    return {name: value for name, value in mapping.items() if name not in keys}


def check_weights(case, found):
    def copy(table):
        rows = table.loc[table.index.repeat(table["copies"])]
        return rows.assign(set=4 * rows["set"] + rows.groupby(level=0).cumcount().to_numpy())

    copied = case.changed(design=without(case.design, "weights", "replicates")).edited(copy)
    # Efron's rule counts copies of an event as ties, and a weight as none.
    assert_same(
        found,
        estimates(copied),
        case,
        rtol=0.03 if case.outcome.event and case.options["approach"] != "multistate" else 1e-6,
    )


def check_clusters(case, found):
    plain = case.changed(design=without(case.design, "cluster"))
    assert_same(found, estimates(plain), case)
    assert not np.allclose(case.estimate().table["std_error"], plain.estimate().table["std_error"], rtol=1e-3)


def check_prevalence(case, found):
    def weigh(table):
        if case.options.get("missing") == "drop":
            table = table.dropna(subset="age")
        weights = table[case.design["weights"]] if "weights" in case.design else np.ones(len(table))
        is_case = table["improved"] == 1
        share = np.average(is_case, weights=weights)
        return table.assign(both=weights * np.where(is_case, 0.2 / share, 0.8 / (1 - share)))

    weighted = (
        case.changed(design=without(case.design, "case_control", "replicates")).designed(weights="both").edited(weigh)
    )
    assert_same(found, estimates(weighted), case)


def check_rare(case, found):
    result = case.estimate(inference="none")
    assert result.details.measure == "odds"
    rows = {model.variable == "improved": model.rows for name, model in result.models.items()}
    assert rows[False] < 0.75 * rows[True]


def with_gaps(table):
    return table.assign(age=table["age"].mask(table.index % 50 == 3))


def check_drop(case, found):
    complete = case.edited(lambda table: table.dropna(subset="age")).asking(missing="error")
    assert_same(found, estimates(complete), case)


def check_impute(case, found):
    result = case.estimate(inference="none")
    rows = case.data.query(case.options.get("subset", "index >= 0"))
    assert (result.details.imputations, result.details.rows) == (2, len(rows))
    assert result.details.missing == {"age": rows["age"].isna().sum()}
    whole = case.edited(lambda table: table.assign(age=base_case("msm").data["age"])).asking(missing="error")
    assert_same(found, estimates(whole), case)


def check_tables(case, found):
    each = pd.concat([estimates(case.changed(data=table)) for table in case.data], axis=1)
    total = found.index.get_level_values("effect") == "te"
    ratios = case.estimate(inference="none").scale != "additive"
    assert_same(found[total], (np.exp(np.log(each[total]).mean(axis=1)) if ratios else each[total].mean(axis=1)), case)


def check_by(case, found):
    if "case_control" in case.design and "prevalence" in case.design["case_control"]:
        return  # The prevalence is the whole population's. Its own check turns it into weights, with `by` on.
    women = case.changed(confounders=case.confounders[:1], options=without(case.options, "by"))
    assert_same(found.xs(1, level="subgroup"), estimates(women.edited(lambda t: t[t["female"] == 1])), case)


def check_actives(case, found):
    one = case.changed(exposure=case.exposure.replace(active="low"))
    assert_same(found.xs("low", level="active"), estimates(one), case)


def check_controls(case, found):
    if "control" not in found.index.names:
        assert any("no controlled effect" in text for text in case.estimate(inference="none").notes)
    else:
        last = found.index.unique("control")[-1]
        assert_same(found.xs(last, level="control"), estimates(with_first_mediator(case, control=1)), case)


def check_levels(case, found):
    assert_same(
        found.xs("own", level="level"), estimates(case.changed(outcome=case.outcome.replace(level="own"))), case
    )


def check_bootstrap(case, found):
    resampled, linear = (case.estimate(**other).means for other in ({}, {"inference": "sandwich"}))
    assert np.median(resampled["std_error"] / linear["std_error"]) == pytest.approx(1, abs=0.3)


def check_strata(case, found):
    plain = case.changed(design=without(case.design, "strata", "fpc"))
    assert_same(found, estimates(plain), case)
    # Sampling three quarters of each stratum leaves a quarter of the variance.
    sampled = case.edited(lambda table: table.assign(share=0.75)).designed(fpc="share")
    whole, quarter = (each.estimate(inference="sandwich") for each in (case, sampled))
    if whole.details.imputations is None:
        np.testing.assert_allclose(quarter.means["std_error"], whole.means["std_error"] / 2, rtol=1e-4)
    else:
        assert (quarter.means["std_error"] < whole.means["std_error"]).all()
    assert whole.details.strata == 3


def check_replicates(case, found):
    plain = case.changed(design=without(case.design, "replicates"))
    # The multistate approach's replicates use a coarser grid of times than a refit of the whole analysis would.
    with mock.patch.object(illness_death, "_COARSE", illness_death._FINE):
        result = case.estimate()
    assert result.details.inference == "replicates"
    assert_same(found, estimates(plain), case)
    if result.details.imputations is None:
        refits = np.array([rows_of(estimates(plain.designed(weights=name)), "te") for name in REPLICATES])
        te = rows_of(found, "te")
        shifts = refits - te if result.scale == "additive" else te * np.log(refits / te)
        expected = np.sqrt(4 * np.mean(shifts**2, axis=0))
        np.testing.assert_allclose(rows_of(result.table["std_error"], "te"), expected, rtol=0.01, atol=1e-6)


def check_matched(case, found):
    def with_sets_of_cases(table):
        return pd.concat([table, table[table["improved"] == 1].dropna(subset="age").assign(set=-1)], ignore_index=True)

    # Cases with no control tell a conditional model nothing, and have no part in the other models.
    if "weights" not in case.design:
        assert_same(rows_of_effects(found), rows_of_effects(estimates(case.edited(with_sets_of_cases))), case)
    models = case.estimate(inference="none").models.values()
    assert {model.family for model in models if model.variable == "improved"} == {"conditional logistic"}


def rows_of_effects(found):
    return found[found.index.get_level_values("effect").isin(["pnde", "tnie", "te", "rd", "sd"])]


def check_subset(case, found):
    filtered = case.changed(options=without(case.options, "subset")).edited(lambda t: t.query(case.options["subset"]))
    np.testing.assert_allclose(found, estimates(filtered), rtol=1e-9, atol=1e-12)


def with_first_mediator(case, **fields):
    return case.changed(mediators=(case.mediators[0].replace(**fields), *case.mediators[1:]))


def check_binomial(case, found):
    logistic = estimates(with_first_mediator(case, family="logistic", trials=None))
    if case.options["approach"] == "multiply_robust":
        # It weights by a count in another way than by a category, so only its total effect is the same estimator.
        found, logistic = (each[each.index.get_level_values("effect") == "te"].head(1) for each in (found, logistic))
    assert_same(rows_of_effects(found), rows_of_effects(logistic), case, rtol=1e-4)


def check_at_least(case, found):
    assert_same(found, estimates(case.changed(outcome=cm.Outcome("grade", family="ordinal", level=4))), case)


def with_parallel(case):
    second = cm.Mediator("high", family="logistic", control=1, group="both")
    return case.changed(mediators=(case.mediators[0].replace(group="both"), second))


def check_parallel(case, found):
    swapped = estimates(case.changed(mediators=case.mediators[::-1]))
    assert_same(found, swapped[found.index], case, rtol=1e-4)


def with_split(case):
    mediators = (case.mediators[0], cm.Mediator("high", family="logistic", control=1))
    return (case if len(case.mediators) > 1 else case.changed(mediators=mediators)).asking(split="through")


def check_split(case, found):
    whole = estimates(case.changed(options=without(case.options, "split")))
    assert_same(rows_of_effects(found), rows_of_effects(whole), case)
    parts = [rows_of(found, name) for name in ("through[adherent]", "through[high]", "through_rest")]
    additive = case.estimate(inference="none").scale == "additive"
    np.testing.assert_allclose((np.sum if additive else np.prod)(parts, axis=0), rows_of(found, "tnie"), atol=1e-9)


def check_moderator(case, found):
    others = without(case.options, "moderator")
    if others["approach"] == "natural_effect":  # It takes no `at`, but its effect at one age is that of any other pair.
        expected = estimates(case.asking(moderator={"age": [60, 45]})).xs(60, level="moderator")
        assert_same(found.xs(60, level="moderator"), expected, case)
    else:
        # With a moderator, the default formulas gain its products.
        models = case.estimate(inference="none").models.values()
        formulas = {model.name.split(" [")[0]: model.formula for model in models}
        expected = estimates(case.changed(options=others).asking(at={"age": 60}, formulas=formulas))
        assert_same(found.xs(60, level="moderator"), expected, case, rtol=1e-4)


def check_disparity(case, found):
    effects = estimates(with_first_mediator(case, control=1).changed(options=without(case.options, "estimand")))
    for disparity, effect in (("rd", "pnde"), ("sd", "tnie"), ("te", "te")):
        np.testing.assert_allclose(rows_of(found, disparity), rows_of(effects, effect), rtol=1e-4, atol=1e-8)


def with_competing_event(case):
    competing = cm.CompetingEvent("moved", family="logistic" if case.options["approach"] == "longitudinal" else "coxph")
    return case.changed(others=(competing,), outcome=survival("coxph")).asking(horizon=24)


def check_competing_event(case, found):
    # Those who have the competing event can no longer have the outcome, so its risk is less than if they were censored.
    risks, censored = (each.estimate(inference="none").means["estimate"] for each in (case, case.changed(others=())))
    unexposed, otherwise = (each[each.index.get_level_values("mean").str.endswith("00")] for each in (risks, censored))
    assert 0.7 * otherwise.mean() < unexposed.mean() < otherwise.mean()


class Feature(NamedTuple):
    add: Callable
    check: Callable
    #: Those that take it. Every other must refuse it, in these words.
    approaches: set = set(APPROACHES)
    refusal: str = ""
    #: About how many times as long it makes an analysis.
    cost: int = 1


MODELS = {"regression", "gformula"}
NEEDS_CASES = "case-control design needs a binary outcome"
NEEDS_A_TIME = "`horizon` is for a time to an event"
FEATURES = {
    "weights": Feature(lambda case: case.designed(weights="copies"), check_weights),
    "clusters": Feature(lambda case: case.designed(cluster="clinic"), check_clusters),
    "strata": Feature(lambda case: case.designed(strata="site"), check_strata),
    "replicates": Feature(
        lambda case: case.designed(weights="copies", replicates={"columns": "rw?", "method": "fay", "rho": 0.5}),
        check_replicates,
    ),
    "prevalence": Feature(
        lambda case: case.designed(case_control={"prevalence": 0.2}), check_prevalence, ORDINARY, NEEDS_CASES
    ),
    "rare": Feature(
        lambda case: case.designed(case_control={"rare": True}),
        check_rare,
        MODELS | {"iorw", "msm"},
        f"cannot take a case-control study of unknown prevalence|{NEEDS_CASES}",
    ),
    "matched": Feature(
        lambda case: case.designed(matched="set"),
        check_matched,
        MODELS,
        "cannot take a matched case-control study|matched case-control study needs a logistic outcome",
    ),
    "subset": Feature(lambda case: case.asking(subset="(clinic > 5) & (weight < 3)"), check_subset),
    "drop": Feature(lambda case: case.edited(with_gaps).asking(missing="drop"), check_drop),
    "impute": Feature(
        lambda case: case.edited(with_gaps).asking(missing=cm.Impute(imputations=2, iterations=1, seed=1)),
        check_impute,
        cost=4,
    ),
    "tables": Feature(
        lambda case: case.changed(data=[case.data, case.data.assign(age=case.data["age"] ** 1.5 / 7)]),
        check_tables,
        cost=2,
    ),
    "by": Feature(lambda case: case.asking(by="female"), check_by, cost=2),
    "moderator": Feature(
        lambda case: case.asking(moderator={"age": [40, 60]}),
        check_moderator,
        MODELS | {"iorw", "natural_effect"},
        "cannot take a moderator",
        cost=3,
    ),
    "actives": Feature(
        lambda case: case.changed(exposure=cm.Exposure("arm", reference="control")), check_actives, cost=2
    ),
    "controls": Feature(lambda case: with_first_mediator(case, control=[0, 1]), check_controls),
    "binomial": Feature(
        lambda case: case.changed(
            mediators=(cm.Mediator("adherent", family="binomial", trials=1, control=case.mediators[0].control or 0),)
        ),
        check_binomial,
        ORDINARY - {"msm"},
        "cannot take continuous or count mediators|only for a mediator",
    ),
    "parallel": Feature(with_parallel, check_parallel, ORDINARY, "cannot take several mediators"),
    "split": Feature(with_split, check_split, MODELS, "cannot take a `split`"),
    "levels": Feature(
        lambda case: case.changed(outcome=cm.Outcome("housing", family="multinomial")),
        check_levels,
        ORDINARY,
        NEEDS_A_TIME,
        cost=2,
    ),
    "at_least": Feature(
        lambda case: case.changed(outcome=cm.Outcome("grade", family="ordinal", at_least=4)),
        check_at_least,
        ORDINARY,
        NEEDS_A_TIME,
    ),
    "competing": Feature(
        with_competing_event,
        check_competing_event,
        MODELS | {"weighting", "longitudinal"},
        "cannot take a competing event",
        cost=2,
    ),
    "disparity": Feature(
        lambda case: case.asking(estimand="disparity"),
        check_disparity,
        ORDINARY - {"iorw", "msm"},
        "cannot take a disparity",
    ),
    "bootstrap": Feature(
        lambda case: case.asking(inference=cm.Bootstrap(replicates=60, seed=1)), check_bootstrap, cost=2
    ),
}


def pairs_of(firsts, seconds, words=""):
    return {frozenset([first, second]): words for first in firsts.split() for second in seconds.split()}


# Two values of one argument cannot be given together.
IMPOSSIBLE = {
    **pairs_of("prevalence", "rare"),
    **pairs_of("drop", "impute"),
    **pairs_of("levels at_least", "at_least competing"),
}
#: The words of each refusal of a pair, or of a pair under one approach. All else must work, so that none hides a fault.
REFUSED = {
    **pairs_of("prevalence rare", "levels at_least competing", NEEDS_CASES),
    **pairs_of("matched", "levels at_least competing", "matched case-control study needs a logistic outcome"),
    **pairs_of("tables", "drop impute", "list of tables is already imputed"),
    **pairs_of("replicates", "clusters strata", "Replicate weights already allow for the strata"),
    **pairs_of("replicates", "bootstrap", "resampling rows would ignore the strata and units"),
    **pairs_of("matched", "clusters strata replicates", "matched sets are the study's sampling units"),
    **pairs_of("matched", "prevalence", "Matched controls cannot be weighted back"),
    **pairs_of("subset", "prevalence", "does not weight a `subset` rightly"),
    **pairs_of("split", "disparity", "disparity sets all the mediators together"),
    frozenset(["moderator", "disparity", "natural_effect"]): "averages the observed 'adherent'",
}
