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
IMPUTE = cm.Impute(imputations=2, iterations=1, seed=1)


@cache
def table():
    rows = base_case("regression").data
    halves = np.random.default_rng(2).choice([0.5, 1.5], (len(REPLICATES), rows["clinic"].max() + 1))
    return rows.assign(
        **{name: rows["copies"] * half[rows["clinic"]] for name, half in zip(REPLICATES, halves, strict=True)},
        set=rows.index // 6,
        rater=rows.index % 23,
        site=rows["clinic"] % 3,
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
    # Efron's rule counts copies of an event as ties, and a residual variance counts them as degrees of freedom.
    has_ties = case.outcome.event and case.options["approach"] != "multistate"
    rtol = 0.03 if has_ties or any(node.reliability for node in case.mediators) else 1e-6
    # Copies would also move the multistate approach's grid of times, so it is made to hold every time.
    with mock.patch.object(illness_death, "_FINE_COMPETING", illness_death._FINE):
        assert_same(estimates(case) if case.others else found, estimates(copied), case, rtol=rtol)


def check_clusters(case, found):
    plain = case.changed(design=without(case.design, "cluster"))
    assert_same(found, estimates(plain), case)
    assert not np.allclose(
        *(each.estimate(inference="sandwich").means["std_error"] for each in (case, plain)), rtol=1e-3
    )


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
    assert not case.mediators or rows[False] < 0.75 * rows[True]


def with_gaps(table):
    return table.assign(age=table["age"].mask(table.index % 50 == 3))


def check_drop(case, found):
    complete = case.edited(lambda table: table.dropna(subset="age")).asking(missing="error")
    assert_same(found, estimates(complete), case)


def check_impute(case, found):
    result = case.estimate(inference="none")
    rows = case.data.query(case.options.get("subset", "index >= 0"))
    rows = rows[rows["months"] > case.options.get("landmark", 0)]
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
    women = with_contrast_fixed(case).changed(confounders=case.confounders[:1], options=without(case.options, "by"))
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
    with mock.patch.multiple(
        illness_death, _COARSE=illness_death._FINE, _COARSE_COMPETING=illness_death._FINE_COMPETING
    ):
        result = case.estimate()
    assert result.details.inference == "replicates"
    assert_same(found, estimates(plain), case)
    if result.details.per is not None:
        # A refit would centre the contrast on its own mean of the exposure. The replicates keep the full sample's.
        (active,), reference = result.details.active, result.details.reference
        plain = plain.changed(exposure=plain.exposure.replace(per=None, active=active, reference=reference))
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
        assert_same(
            rows_of_effects(found),
            rows_of_effects(estimates(with_contrast_fixed(case).edited(with_sets_of_cases))),
            case,
        )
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
    parts = [rows_of(found, name) for name in (*(f"through[{node.name}]" for node in case.mediators), "through_rest")]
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
    unexposed, otherwise = (
        each[each.index.get_level_values("mean").isin(["y00", "y000", "y0"])] for each in (risks, censored)
    )
    assert 0.7 * otherwise.mean() < unexposed.mean() < otherwise.mean()


def assert_near(found, expected):
    """For a feature that changes the rows or the models a little."""
    np.testing.assert_allclose(rows_of_effects(found), rows_of_effects(expected), rtol=0.12, atol=0.03)


def check_within(case, found):
    result = case.estimate(inference="none")
    assert all("mean of" in model.formula for model in result.models.values() if model.variable == case.outcome.name)
    # Two clusters that are copies of each other do not differ, so all the variation is within them.
    alike = case.edited(lambda table: pd.concat([table.assign(clinic=k) for k in (6, 7)], ignore_index=True))
    assert_same(estimates(alike), estimates(alike.changed(options=without(case.options, "variation"))), case)


def check_crossed(case, found):
    one = case.designed(cluster="clinic")
    assert_same(found, estimates(one), case)
    assert not np.allclose(*(each.estimate(inference="sandwich").means["std_error"] for each in (case, one)), rtol=1e-3)


def with_rules(case):
    rules = {"active": cm.Rule("age > 0"), "reference": cm.Rule("age < 0")}
    return case.changed(exposure=case.exposure.replace(**rules))


def check_rules(case, found):
    assert_same(found, estimates(case.changed(exposure=case.exposure.replace(active=1, reference=0))), case, rtol=1e-5)


def with_contrast_fixed(case):
    """`per` is around the mean of the rows at hand, which a check on other rows would move."""
    if case.exposure.per is None:
        return case
    details = case.estimate(inference="none").details
    assert details.active[0] - details.reference == pytest.approx(case.exposure.per)
    return case.changed(exposure=case.exposure.replace(per=None, active=details.active[0], reference=details.reference))


def check_per(case, found):
    assert_same(found, estimates(with_contrast_fixed(case)), case)


def check_population(case, found):
    """The whole sample's means lie between those of its two parts."""
    one, other, whole = (
        case.estimate(inference="none", population=each).means["estimate"]
        for each in (case.options["population"], "age <= 50", "age > 0")
    )
    assert ((one - whole) * (other - whole) <= 1e-12).all() and not np.allclose(one, whole)


def with_visits(case):
    """One visit makes the same study, by way of the timeline."""
    return case.changed(exposure=case.exposure.replace(name="given", visits=[0], columns=[case.exposure.name]))


def check_visits(case, found):
    once = case.exposure.replace(name=case.exposure.columns[0], visits=None, columns=None)
    # A cumulative incidence is summed over other stretches of time.
    assert_same(found, estimates(case.changed(exposure=once))[found.index], case, rtol=0.01 if case.others else 1e-5)


def check_total(case, found):
    assert set(found.index.get_level_values("effect")) == {"te"}
    whole = estimates(case.changed(mediators=(cm.Mediator("adherent", family="logistic"),)))
    assert_near(found, whole[found.index])


def with_latent(case):
    return case.changed(
        mediators=(cm.Mediator("stress", reliability=1 - 1e-7, control=case.mediators[0].control or 1),)
    )


def check_latent(case, found):
    exact = with_first_mediator(case, reliability=None, family="linear")
    assert_same(rows_of_effects(found), rows_of_effects(estimates(exact)), case, rtol=2e-3)


def with_dropout(case):
    lost = list(filter(None, [case.outcome.name, case.outcome.event, *(node.name for node in case.others)]))
    gone = case.edited(lambda table: table.assign(**{name: table[name].mask(table.index % 60 == 7) for name in lost}))
    return gone.asking(missing="dropout")


def check_dropout(case, found):
    kept, complete = case.estimate(inference="none"), case.estimate(inference="none", missing="drop")
    assert kept.details.rows > complete.details.rows
    assert_near(found, complete.table["estimate"])


def with_limit(case):
    age, *others = case.confounders
    return case.changed(confounders=(age.replace(detection_limit=28), *others)).asking(missing=IMPUTE)


def check_limit(case, found):
    assert case.estimate(inference="none").details.below_limit["age"] > 0
    assert_near(found, estimates(case.changed(confounders=(cm.Confounder("age"), *case.confounders[1:]))))


def with_landmark(case):
    return case.changed(outcome=survival("coxph")).asking(horizon=24, landmark=3)


def check_landmark(case, found):
    later = case.edited(lambda table: table[~(table["months"] <= 3)].assign(months=lambda rows: rows["months"] - 3))
    if case.outcome.changes_at:
        later = later.changed(outcome=case.outcome.replace(changes_at={"age": [27]}))
    assert_same(found, estimates(later.changed(options=without(case.options, "landmark")).asking(horizon=21)), case)


def with_changes(case):
    return case.changed(outcome=survival("coxph").replace(changes_at={"age": [30]})).asking(horizon=24)


def check_changes(case, found):
    for model in case.estimate(inference="none").models.values():
        changes = any(term.startswith("change after") for term in model.coefficients.index)
        assert changes == (model.variable == "months" and "age" in model.formula)
    if "moderator" not in case.options:  # Age's own slope is what changes.
        assert_near(found, estimates(case.changed(outcome=survival("coxph"))))


class Feature(NamedTuple):
    add: Callable
    check: Callable
    #: Those that take it. Every other must refuse it, in these words.
    approaches: set = set(APPROACHES)
    refusal: str = ""
    #: About how many times as long it makes an analysis.
    cost: int = 1
    #: Whether its check is only approximate, so that the other feature's is the better test of a pair.
    rough: bool = False


MODELS = {"regression", "gformula"}
NEEDS_CASES = "case-control design needs a binary outcome"
SURVIVAL, NO_SURVIVAL = ORDINARY - {"multiply_robust"}, "cannot take a time-to-event outcome"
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
        rough=True,
    ),
    "matched": Feature(
        lambda case: case.designed(matched="set"),
        check_matched,
        MODELS,
        "cannot take a matched case-control study|matched case-control study needs a logistic outcome",
    ),
    "subset": Feature(lambda case: case.asking(subset="(clinic > 5) & (weight < 3)"), check_subset),
    "drop": Feature(lambda case: case.edited(with_gaps).asking(missing="drop"), check_drop),
    "impute": Feature(lambda case: case.edited(with_gaps).asking(missing=IMPUTE), check_impute, cost=4, rough=True),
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
    "latent": Feature(with_latent, check_latent, MODELS, "cannot take latent nodes|only for a mediator", cost=2),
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
        MODELS | EVENT_HISTORIES | {"weighting"},
        "cannot take a competing event",
        cost=2,
        rough=True,
    ),
    "landmark": Feature(
        with_landmark, check_landmark, SURVIVAL, f"{NO_SURVIVAL}|`landmark` is for nodes that are measured once", cost=2
    ),
    "changes": Feature(
        with_changes,
        check_changes,
        SURVIVAL | {"longitudinal"},
        f"{NO_SURVIVAL}|cannot follow `changes_at`",
        cost=2,
        rough=True,
    ),
    "within": Feature(
        lambda case: case.designed(cluster="clinic").asking(variation="within"),
        check_within,
        MODELS,
        "cannot take effects within or between clusters",
    ),
    "crossed": Feature(lambda case: case.designed(cluster=["clinic", "rater"]), check_crossed, rough=True),
    "dropout": Feature(
        with_dropout, check_dropout, set(APPROACHES) - {"multistate"}, "people who drop out are censored", rough=True
    ),
    "limit": Feature(with_limit, check_limit, cost=4, rough=True),
    "rules": Feature(with_rules, check_rules, MODELS, "cannot take values that are set by a rule"),
    "per": Feature(
        lambda case: case.changed(exposure=cm.Exposure("dose", family="linear", per=0.5)),
        check_per,
        MODELS | EVENT_HISTORIES | {"natural_effect"},
        "cannot take a continuous exposure",
    ),
    "population": Feature(
        lambda case: case.asking(population="age > 50"),
        check_population,
        MODELS | {"iorw", "natural_effect"},
        "cannot take effects in another `population`",
        rough=True,
    ),
    "visits": Feature(
        with_visits, check_visits, {"gformula"}, "cannot take nodes measured at several visits|only for a mediator"
    ),
    "total": Feature(
        lambda case: case.changed(mediators=()),
        check_total,
        ORDINARY - {"iorw", "natural_effect"},
        "cannot take a total effect with no mediator|only for a mediator",
        rough=True,
    ),
    "disparity": Feature(
        lambda case: case.asking(estimand="disparity"),
        check_disparity,
        ORDINARY - {"iorw", "msm"},
        "cannot take a disparity",
    ),
    "bootstrap": Feature(
        lambda case: case.asking(inference=cm.Bootstrap(replicates=60, seed=1)), check_bootstrap, cost=2, rough=True
    ),
}


def pairs_of(firsts, seconds, words=""):
    return {frozenset([first, second]): words for first in firsts.split() for second in seconds.split()}


# Two values of one argument cannot be given together.
IMPOSSIBLE = {
    **pairs_of("prevalence", "rare"),
    **pairs_of("drop", "impute"),
    **pairs_of("levels at_least", "at_least competing landmark changes"),
    **pairs_of("dropout", "drop impute limit"),
    **pairs_of("limit", "drop"),
    **pairs_of("clusters", "crossed within"),
    **pairs_of("actives", "rules per"),
    **pairs_of("rules", "per"),
    **pairs_of("latent", "binomial"),
    **pairs_of("total", "controls latent binomial parallel"),
}
#: The words of each refusal of a pair, or of three features together. All else must work, so that none hides a fault.
REFUSED = {
    **pairs_of("prevalence rare", "levels at_least competing landmark changes", NEEDS_CASES),
    **pairs_of(
        "matched", "levels at_least competing landmark changes", "matched case-control study needs a logistic outcome"
    ),
    **pairs_of("tables", "drop impute dropout", "list of tables is already imputed"),
    **pairs_of("replicates", "clusters strata within crossed", "Replicate weights already allow for the strata"),
    **pairs_of("replicates", "bootstrap", "resampling rows would ignore the strata and units"),
    **pairs_of("matched", "clusters strata replicates within crossed", "matched sets are the study's sampling units"),
    **pairs_of("matched", "prevalence", "Matched controls cannot be weighted back"),
    **pairs_of("subset", "prevalence", "does not weight a `subset` rightly"),
    **pairs_of("split", "disparity", "disparity sets all the mediators together"),
    **pairs_of("crossed", "strata", "with `strata` or `fpc` the `cluster` is one column"),
    **pairs_of("crossed", "bootstrap", "are crossed, so no clusters can be resampled whole"),
    **pairs_of("dropout", "prevalence rare matched", "case-control study with people who drop out"),
    **pairs_of("limit", "tables", "already imputed, so the `detection_limit`"),
    **pairs_of("latent", "rare matched", "cannot go with a case-control study that is matched or has no prevalence"),
    **pairs_of("latent", "competing", "cannot go with a competing event"),
    **pairs_of("latent", "changes", "cannot have `changes_at`"),
    **pairs_of("latent", "within", "cannot go with `variation`"),
    **pairs_of("latent", "dropout", "cannot go with missing='dropout'"),
    **pairs_of("visits", "rare matched", "rare-outcome approximation with nodes measured at several visits"),
    **pairs_of("visits", "split", "`split` of the indirect effect with nodes measured at several visits"),
    **pairs_of("visits", "landmark", "`landmark` is for nodes that are measured once"),
    **pairs_of("disparity", "rules visits", "cannot take a disparity with (values that are set|nodes measured)"),
    **pairs_of("total", "split disparity", "has no mediator, so it takes no `split`, `draw` or disparity"),
    **pairs_of("latent", "visits", "cannot go with the `visits`"),
    frozenset(["competing", "dropout", "visits"]): "needs 'moved' for everyone",
}
WITH_TWO_OUTCOMES = dict.fromkeys(["prevalence", "rare", "matched"], "case-control study samples by one outcome")
