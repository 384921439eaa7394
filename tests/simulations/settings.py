"""What is calibrated. Each setting pairs a world with an analysis whose models are right in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import causalmed as cm
from tests.simulations import samples, worlds
from tests.simulations.truth import Estimand, PathEffects, World

REPLICATES = 499
HORIZON = 1.5


@dataclass(frozen=True)
class Setting:
    name: str
    description: str
    world: World
    study: cm.Study
    estimand: Estimand = field(default_factory=Estimand)
    #: The arguments of `estimate`, apart from those that the estimand gives.
    analysis: Mapping[str, Any] = field(default_factory=dict)
    sample: samples.Sampler = samples.at_random
    rows: int = 1000
    data_sets: int = 500
    #: The most data sets that there are, if a coverage stays out of range.
    rerun: int = 1500

    @property
    def inference(self) -> str:
        """The name of the method that is measured."""
        given = self.analysis.get("inference", "auto")
        return given if isinstance(given, str) else given.method

    def variant(self, name: str, description: str, **analysis: Any) -> "Setting":
        return replace(self, name=name, description=description, analysis={**self.analysis, **analysis})

    def estimate(self, rng: np.random.Generator) -> cm.Result:
        """Analyse one new data set."""
        data, wanted = self.sample(self.world, self.rows, rng), self.estimand
        options = {"approach": "regression", "checks": False, **self.analysis}
        for key, value in options.items():
            if isinstance(value, cm.Bootstrap | cm.Simulation | cm.Impute):
                options[key] = value.replace(seed=int(rng.integers(2**32)))
        return self.study.estimate(data, scale=wanted.scale, at=wanted.at, draw=wanted.draw, **options)


def study(m: str, y: str, *others: Any, design: Mapping[str, Any] | None = None, **outcome: Any) -> cm.Study:
    """The usual study, with these families for the mediator and the outcome."""
    return cm.Study(
        *cm.confounders("c1", "c2"),
        cm.Exposure("a", family="logistic", active=1, reference=0),
        *(node for node in others if isinstance(node, cm.PostConfounder)),
        cm.Mediator("m", family=m, control=1),
        *(node for node in others if not isinstance(node, cm.PostConfounder)),
        cm.Outcome("y", family=y, **outcome),
        design=design,
    )


def bootstrap(interval: str = "percentile") -> cm.Bootstrap:
    return cm.Bootstrap(replicates=REPLICATES, interval=interval, workers=1, progress=False)


ODDS, RATIO = Estimand(scale="odds"), Estimand(scale="ratio")
TWO_WAY = ("pnde", "tnie", "te")
AT = {"c1": 0.5, "c2": 1}

LINEAR = Setting("regression-linear", "linear M and Y", worlds.LINEAR, study("linear", "linear"))
LOGISTIC = Setting("regression-logistic", "linear M, logistic Y", worlds.LOGISTIC, study("linear", "logistic"), ODDS)
BINARY = Setting("regression-binary", "logistic M and Y", worlds.BINARY, study("logistic", "logistic"), ODDS)


def _approaches() -> list[Setting]:
    additive = Setting("", "", worlds.ADDITIVE, study("linear", "linear", interaction=False))
    count = Setting("", "", worlds.COUNT, study("linear", "poisson", interaction=False), RATIO)
    post = cm.PostConfounder("l", family="logistic")
    marginal = Setting("", "", worlds.POST_CONFOUNDED, study("logistic", "linear", post), Estimand(draw="marginal"))
    marginal_binary = Setting(
        "", "", worlds.POST_CONFOUNDED_BINARY, study("logistic", "logistic", post), replace(ODDS, draw="marginal")
    )
    conditional = Estimand(("cde", *TWO_WAY, "ate"), draw="conditional")
    robust = {"approach": "multiply_robust"}
    two = study("logistic", "linear", cm.Mediator("m2", family="linear", control=1))
    return [
        LINEAR,
        LOGISTIC,
        BINARY,
        Setting("regression-two-mediators", "logistic and linear M, linear Y", worlds.TWO_MEDIATORS, two),
        LINEAR.variant("weighting-linear", "linear Y", approach="weighting"),
        LOGISTIC.variant("weighting-logistic", "logistic Y", approach="weighting"),
        replace(additive, estimand=Estimand(TWO_WAY)).variant("iorw-linear", "linear Y", approach="iorw"),
        replace(count, estimand=Estimand(TWO_WAY, "ratio")).variant("iorw-count", "Poisson Y", approach="iorw"),
        additive.variant("natural_effect-linear", "linear Y", approach="natural_effect"),
        count.variant("natural_effect-count", "Poisson Y", approach="natural_effect"),
        marginal.variant("msm-linear", "logistic L and M, linear Y", approach="msm"),
        marginal_binary.variant("msm-logistic", "logistic L, M and Y", approach="msm"),
        replace(marginal, estimand=conditional).variant(
            "gformula-conditional", "logistic L and M, linear Y", approach="gformula"
        ),
        marginal_binary.variant("gformula-marginal", "logistic L, M and Y", approach="gformula"),
        replace(LINEAR, estimand=Estimand(TWO_WAY)).variant("multiply_robust-linear", "linear M and Y", **robust),
        BINARY.variant("multiply_robust-binary", "logistic M and Y", **robust),
    ]


def _inference() -> list[Setting]:
    linear, binary = (replace(each, estimand=replace(each.estimand, at=AT)) for each in (LINEAR, BINARY))
    draws = cm.Simulation(replicates=1000, workers=1, progress=False)
    return [
        LINEAR.variant("sandwich-linear", "linear M and Y", inference="sandwich"),
        BINARY.variant("sandwich-binary", "logistic M and Y", inference="sandwich"),
        linear.variant("delta-linear", "linear M and Y, at fixed C", inference="delta"),
        binary.variant("delta-binary", "logistic M and Y, at fixed C", inference="delta"),
        LINEAR.variant("delta-averaged", "linear M and Y, averaged over C", inference="delta"),
        linear.variant("simulation-linear", "linear M and Y, at fixed C", inference=draws),
        binary.variant("simulation-binary", "logistic M and Y, at fixed C", inference=draws),
        *(
            LINEAR.variant(f"bootstrap-{interval}", "linear M and Y", inference=bootstrap(interval))
            for interval in ("percentile", "normal", "basic", "bca")
        ),
    ]


def _designs() -> list[Setting]:
    weighted = replace(LINEAR, study=LINEAR.study.replace(design={"weights": "weight"}), sample=samples.survey)
    clustered = Setting("", "", worlds.CLUSTERED, study("linear", "linear", design={"cluster": "cluster"}))
    prevalence = float(worlds.LOGISTIC.draw(2_000_000, seed=0)["y"].mean())
    known = study("linear", "logistic", design={"case_control": {"prevalence": prevalence}})
    rare = study("linear", "logistic", design={"case_control": {"rare": True}}, interaction=False)
    matched = {"sample": samples.cases_and_controls, "estimand": ODDS}
    return [
        weighted.variant("weights-regression", "sampling weights"),
        weighted.variant("weights-weighting", "sampling weights, weighting approach", approach="weighting"),
        weighted.variant("weights-bootstrap", "sampling weights, bootstrap", inference=bootstrap()),
        clustered.variant("clusters-default", "50 clusters of 20, exposed as wholes"),
        clustered.variant("clusters-sandwich", "the same, sandwich", inference="sandwich"),
        clustered.variant("clusters-bootstrap", "the same, bootstrap", inference=bootstrap()),
        Setting("case_control-prevalence", "500 of each, known prevalence", worlds.LOGISTIC, known, **matched),
        Setting("case_control-rare", "500 of each, risk of 1% taken as rare", worlds.RARE, rare, **matched),
    ]


def _survival() -> list[Setting]:
    cox = study("linear", "coxph", event="died")
    risk = Setting(
        "survival-risk",
        "Cox, risk ratio",
        worlds.SURVIVAL,
        cox,
        replace(RATIO, measure=lambda time: time <= HORIZON),
        {"horizon": HORIZON},
        samples.censored,
    )
    restricted = replace(risk, estimand=Estimand(measure=lambda time: np.minimum(time, HORIZON)))
    weibull = study("linear", "aft_weibull", event="died")
    return [
        risk,
        restricted.variant("survival-rmst", "Cox, restricted mean", measure="rmst"),
        Setting("survival-weibull", "Weibull, mean time", worlds.SURVIVAL, weibull, RATIO, sample=samples.censored),
    ]


def _event_histories() -> list[Setting]:
    baseline, death = LINEAR.study.nodes[:3], cm.Outcome("y", family="coxph", event="died")
    multistate = Setting(
        "multistate",
        "Cox, difference in survival",
        worlds.ILLNESS_DEATH,
        cm.Study(*baseline, cm.Mediator("m", family="coxph", event="ill"), death),
        Estimand(("rd", "sd", "te"), measure=lambda time: time > HORIZON),
        {"approach": "multistate", "horizon": HORIZON},
        samples.censored_with_illness,
    )

    def longitudinal(world: World, family: str, estimand: PathEffects) -> Setting:
        repeated = cm.Study(
            *baseline,
            cm.Mediator("m", family=family, visits=list(range(len(world.mediators))), columns=world.mediators),
            cm.CompetingEvent("status", level=1),
            cm.Outcome("y", family="aalen", event="status", interaction=False),
        )
        return Setting("", "", world, repeated, estimand, {"approach": "longitudinal"}, samples.at_visits)

    hazard = PathEffects(summary=lambda people: 1000 * worlds.mean_hazard(people))
    incidence = PathEffects(summary=lambda people: worlds.incidence(people, 2.5))
    return [
        multistate,
        longitudinal(worlds.TWO_VISITS, "linear", hazard).variant(
            "longitudinal-hazard", "linear M at 2 visits, hazard per 1,000", time_unit="years", per=1000
        ),
        longitudinal(worlds.THREE_VISITS, "logistic", incidence).variant(
            "longitudinal-incidence", "logistic M at 3 visits, cumulative incidence", horizon=2.5
        ),
    ]


def _ruth_study(m: str, y: str, random: tuple[str, ...] = ()) -> cm.Study:
    return cm.Study(
        *cm.confounders("c1", "c2", "c3"),
        cm.Exposure("a", family="linear", active=1, reference=0),
        cm.Mediator("m", family=m, control=1, random=random),
        cm.Outcome("y", family=y, interaction=False, random=random),
        design={"cluster": "cluster"} if random else None,
    )


_RUTH_TOTAL = Estimand(("te",), at={"c1": 1, "c2": 1, "c3": 1})


def _mixed() -> list[Setting]:
    delta, random = {"inference": "delta"}, ("1", "a")
    linear = study("linear", "linear", design={"cluster": "cluster"}, random=random)
    linear = linear.replace(cm.Mediator("m", family="linear", control=1, random=random))
    ruth = _ruth_study("logistic", "logistic", random)
    odds = replace(_RUTH_TOTAL, effects=TWO_WAY, scale="odds", outcome="risk")
    few = Setting("mixed-ruth-5", "logistic, 5 clusters of 200", worlds.RUTH_MIXED, ruth, odds, delta)
    return [
        Setting("mixed-linear", "linear, 50 clusters of 20", worlds.RANDOM_SLOPES, linear, Estimand(at=AT), delta),
        few,
        replace(
            few,
            name="mixed-ruth-50",
            description="logistic, 50 clusters of 200",
            rows=10_000,
            rerun=1000,
        ),
    ]


def _ruth() -> list[Setting]:
    return [
        Setting(
            f"ruth-{y}-{m}-{rows}",
            f"{y}, {m}",
            world,
            _ruth_study(m, y),
            replace(_RUTH_TOTAL, scale=scale),
            {"inference": "delta"},
            rows=rows,
            data_sets=1000,
        )
        for y, m, world, scale in (
            ("linear", "linear", worlds.RUTH_LINEAR, "additive"),
            ("linear", "logistic", worlds.RUTH_BINARY_MEDIATOR, "additive"),
            ("logistic", "logistic", worlds.RUTH_BINARY, "odds"),
        )
        for rows in (100, 1000, 10_000)
    ]


#: Each group is one table of the manual, under this heading.
GROUPS = {
    "The approaches": _approaches(),
    "Methods of inference": _inference(),
    "Weights, clusters and case-control studies": _designs(),
    "Times to an event": _survival() + _event_histories(),
    "Mixed models with a random intercept and slope": _mixed(),
}
RUTH = _ruth()
