"""Seeded studies that mix the features, each with simulated rows that its models fit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import causalmed as cm

VISITS, HORIZON = [0, 1, 2], 3
MEDIATORS = ("linear", "linear", "logistic", "poisson", "negbin", "gamma", "lognormal", "ordinal", "zip")
OUTCOMES = ("linear", "linear", "logistic", "logistic", "poisson", "gamma", "ordinal", "coxph", "coxph", "competing")
SURVIVAL = ("coxph", "competing")
STRUCTURES = (
    *["one mediator"] * 4,
    *("two mediators", "post-exposure confounder", "no mediator"),
    *("repeated mediator", "repeated exposure and mediator", "event mediator"),
)


class Kind(NamedTuple):
    structure: str
    mediator: str
    outcome: str
    features: tuple[str, ...] = ()

    def __str__(self):
        mediator = [] if self.structure in ("no mediator", "event mediator") else [f"{self.mediator} M"]
        return ", ".join([self.structure, *mediator, f"{self.outcome} Y", *self.features])

    @property
    def is_repeated(self):
        return self.structure.startswith("repeated")

    @property
    def is_plain(self):
        """It has mediators, and each is one column."""
        return self.structure in ("one mediator", "two mediators", "post-exposure confounder")


@dataclass
class Draft:
    """A study as it is being put together."""

    rng: np.random.Generator
    data: pd.DataFrame
    nodes: dict = field(default_factory=dict)
    design: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def declare(self, *nodes):
        self.nodes |= {node.name: node for node in nodes}

    def change(self, *names, **fields):
        self.declare(*(self.nodes[name].replace(**fields) for name in names))

    def lose(self, *columns, share=0.05):
        """The same rows lose all of these columns."""
        self.data.loc[self.rng.random(len(self.data)) < share, list(columns)] = np.nan

    def estimate(self, **options):
        study = cm.Study(*self.nodes.values(), design=self.design or None)
        return study.estimate(self.data, **self.options | options)


def drawn(family, eta, rng):
    mean = np.exp(0.5 + 0.5 * eta)
    draws = {
        "linear": lambda: rng.normal(eta),
        "logistic": lambda: rng.binomial(1, expit(eta)),
        "ordinal": lambda: np.digitize(rng.logistic(eta), [-1, 0, 1]),
        "poisson": lambda: rng.poisson(mean),
        "negbin": lambda: rng.negative_binomial(3, 3 / (3 + mean)),
        "zip": lambda: rng.poisson(mean) * (rng.random(len(eta)) > 0.25),
        "gamma": lambda: rng.gamma(6, mean / 6),
        "lognormal": lambda: mean * rng.lognormal(0, 0.4, len(eta)),
    }
    return draws[family]().astype(float)


def draft_of(kind, seed, rows=3000):
    """The study of this kind, with its rows."""
    rng = np.random.default_rng(seed)
    columns = {"c": rng.normal(size=rows), "sex": rng.integers(2, size=rows), "w": rng.uniform(0.5, 2, rows)}
    columns |= {"school": rng.integers(100, size=rows), "rater": rng.integers(40, size=rows)}
    draft = Draft(rng, pd.DataFrame(columns))
    draft.declare(*cm.confounders("c", "sex"))
    _add_outcome(draft, kind, _add_causes(draft, kind))
    for name in kind.features:
        FEATURES[name].add(draft)
    return draft


def _baseline(draft, kind):
    """What the confounders and any random terms add to a node's linear predictor."""
    eta = 0.3 * draft.data["c"].to_numpy() - 0.2 * draft.data["sex"].to_numpy()
    clusters = {"random intercepts": ["school"], "crossed random intercepts": ["school", "rater"]}
    for column in (column for name in kind.features for column in clusters.get(name, ())):
        eta = eta + draft.rng.normal(0, 0.4, 100)[draft.data[column]]
    return eta


def _add_causes(draft, kind):
    """The exposure and what follows it. Returns their part of the outcome's linear predictor."""
    data, rng = draft.data, draft.rng
    exposure = "linear" if {"per SD", "a rule"} & set(kind.features) else "logistic"

    def follow(column, family, eta):
        data[column] = drawn(family, eta + _baseline(draft, kind), rng)
        return 0.3 * ((data[column] - data[column].mean()) / data[column].std()).to_numpy()

    def repeated(role, name, family):
        draft.declare(role(name, family=family, visits=VISITS, columns=[f"{name}{visit}" for visit in VISITS]))

    if kind.structure == "repeated exposure and mediator":
        a = m = 0
        for visit in VISITS:
            a = follow(f"a{visit}", exposure, a + m)
            m = follow(f"m{visit}", kind.mediator, a + m)
        repeated(cm.Exposure, "a", exposure)
        repeated(cm.Mediator, "m", kind.mediator)
        return a + m
    draft.declare(cm.Exposure("a", family=exposure))
    eta = a = follow("a", exposure, 0)
    if kind.structure == "repeated mediator":
        m = 0
        for visit in VISITS:
            m = follow(f"m{visit}", kind.mediator, a + m)
        repeated(cm.Mediator, "m", kind.mediator)
        return a + m
    if kind.structure == "event mediator":
        data["m"], data["ill"] = rng.exponential(4 * np.exp(-a)), 1
        draft.declare(cm.Mediator("m", family="coxph", event="ill", censor_at_outcome=True))
        return a
    if kind.structure == "post-exposure confounder":
        draft.declare(cm.PostConfounder("l", family="logistic"))
        eta = eta + follow("l", "logistic", eta)
    for name in {"no mediator": [], "two mediators": ["m", "m2"]}.get(kind.structure, ["m"]):
        draft.declare(cm.Mediator(name, family=kind.mediator))
        eta = eta + follow(name, kind.mediator, eta)
    return eta


def _add_outcome(draft, kind, eta):
    data, rng, eta = draft.data, draft.rng, eta + _baseline(draft, kind)
    if kind.outcome not in SURVIVAL:
        data["y"] = drawn(kind.outcome, eta, rng)
        draft.declare(cm.Outcome("y", family=kind.outcome))
        return
    if kind.is_repeated:
        eta = _baseline(draft, kind)  # A hazard may not rest on a later visit.
    ends = [rng.uniform(1, 9, len(data)), rng.exponential(6 * np.exp(-eta))]
    if kind.outcome == "competing":
        ends.append(rng.exponential(10 * np.exp(-eta / 2)))
        draft.declare(cm.CompetingEvent("status", level=2))
    data["y"], data["status"] = np.min(ends, axis=0), np.argmin(ends, axis=0)
    draft.declare(cm.Outcome("y", family="coxph", event="status"))
    draft.options["horizon"] = HORIZON


class Feature(NamedTuple):
    #: A study has at most one feature of each subject.
    subject: str
    add: Callable[[Draft], object]
    suits: Callable[[Kind], bool] = lambda kind: True


def _design(**fields):
    return lambda draft: draft.design.update(fields)


def _options(**options):
    return lambda draft: draft.options.update(options)


def _within(draft):
    draft.design["cluster"], draft.options["variation"] = "school", "within"


def _random(cluster, terms):
    def add(draft):
        draft.design["cluster"] = cluster
        draft.change("m", "y", random=terms)

    return add


def _survey(draft):
    draft.data["region"] = draft.data["school"] // 5
    draft.design |= {"weights": "w", "strata": "region", "cluster": "school"}


def _replicate_weights(draft):
    factors = draft.rng.choice([0.293, 1, 1.707], p=[0.25, 0.5, 0.25], size=(len(draft.data), 40))
    draft.data = draft.data.join(pd.DataFrame(factors).mul(draft.data["w"], axis="index").add_prefix("rep"))
    draft.design |= {"weights": "w", "replicates": {"columns": "rep*", "method": "sdr"}}


def _imputed(draft):
    for column in [
        name for name in ("c", "m") if name in draft.nodes and not getattr(draft.nodes[name], "event", None)
    ]:
        draft.lose(f"m{VISITS[0]}" if draft.nodes[column].visits else column)
    draft.options["missing"] = cm.Impute(imputations=5, seed=1)


def _dropout(draft):
    draft.lose("y")
    draft.options["missing"] = "dropout"


def _detection_limit(draft):
    limit = float(draft.data["m"].quantile(0.2))
    draft.data["m"] = draft.data["m"].clip(lower=limit)
    draft.change("m", detection_limit=limit)
    draft.options["missing"] = cm.Impute(imputations=5, seed=1)


def _items(name):
    def add(draft):
        items = {f"item {k}": draft.rng.normal(draft.data[name], 0.7) for k in range(4)}
        draft.data = draft.data.drop(columns=name).assign(**items)
        draft.change(name, items=list(items))

    return add


def _reliability(draft):
    draft.data["m"] = draft.rng.normal(draft.data["m"], draft.data["m"].std() / 2)
    draft.change("m", reliability=0.8)


def _second(role):
    def add(draft):
        draft.data["second"] = drawn("logistic", 0.3 * draft.data["sex"].to_numpy(), draft.rng)
        draft.declare(role("second", family="logistic"))

    return add


def _delayed_entry(draft):
    draft.data["entry"] = draft.rng.uniform(-1, 1, len(draft.data)).clip(0)
    draft.data = draft.data[draft.data["y"] > draft.data["entry"]].reset_index(drop=True)
    draft.change("y", entry="entry")


def _has_mixed_models(kind):
    return kind.structure == "one mediator" and {kind.mediator, kind.outcome} <= {"linear", "logistic", "poisson"}


def _has_linear_mediator(kind):
    return kind.is_plain and kind.mediator == "linear"


def _may_be_latent(kind):
    return _has_linear_mediator(kind) and kind.outcome != "competing"


def _takes_any_approach(kind):
    """Effects within clusters, random terms and latent nodes need `regression` or `gformula`."""
    special = ("within", "random", "latent", "reliability")
    return _is_simple(kind) and not any(word in name for word in special for name in kind.features)


def _is_followed(kind):
    return kind.is_plain and kind.outcome in SURVIVAL


def _is_simple(kind):
    return kind.structure == "one mediator" and kind.outcome not in SURVIVAL


def _is_no_event(kind):
    return kind.structure != "event mediator"


FEATURES = {
    "delayed entry": Feature("follow-up", _delayed_entry, _is_followed),
    "a landmark": Feature("follow-up", _options(landmark=1), _is_followed),
    "a changing hazard ratio": Feature("follow-up", lambda d: d.change("y", changes_at={"m": [1.5]}), _is_followed),
    "weights": Feature("design", _design(weights="w")),
    "a stratified survey": Feature("design", _survey),
    "replicate weights": Feature("design", _replicate_weights),
    "clusters": Feature("design", _design(cluster="school")),
    "crossed clusters": Feature("design", _design(cluster=["school", "rater"])),
    "within clusters": Feature("design", _within, lambda kind: kind.is_plain),
    "random intercepts": Feature("design", _random("school", ["1"]), _has_mixed_models),
    "crossed random intercepts": Feature(
        "design",
        _random(["school", "rater"], {"school": ["1"], "rater": ["1"]}),
        lambda kind: kind[:3] == ("one mediator", "linear", "linear"),
    ),
    "5 imputations": Feature("unseen", _imputed),
    "dropout": Feature("unseen", _dropout, lambda kind: kind.outcome not in SURVIVAL),
    "a detection limit": Feature("unseen", _detection_limit, _has_linear_mediator),
    "a latent mediator": Feature("unseen", _items("m"), _may_be_latent),
    "a reliability": Feature("unseen", _reliability, _may_be_latent),
    "a latent outcome": Feature("unseen", _items("y"), lambda kind: kind.is_plain and kind.outcome == "linear"),
    "a moderator": Feature("question", _options(moderator={"c": [-1, 1]}), lambda kind: kind.is_plain),
    "two moderators": Feature("question", _options(moderator={"c": [-1, 1], "sex": [0, 1]}), _is_simple),
    "subgroups": Feature("question", _options(by="sex")),
    "a population": Feature("question", _options(population="sex == 1"), _is_no_event),
    "per SD": Feature("question", lambda d: d.change("a", per="sd"), lambda kind: kind.is_plain),
    "a rule": Feature(
        "question", lambda d: d.change("a", active=cm.Rule("a + 0.5"), reference=cm.Rule("a")), _is_no_event
    ),
    "two outcomes": Feature("question", _second(cm.Outcome), lambda kind: kind.is_plain),
    "two exposures": Feature("question", _second(cm.Exposure), lambda kind: kind.is_plain),
    **{
        name: Feature("question", _options(approach=name), _takes_any_approach)
        for name in ("weighting", "iorw", "natural_effect", "gformula", "multiply_robust")
    },
    "msm": Feature(
        "question", _options(approach="msm"), lambda kind: _takes_any_approach(kind) and kind.mediator == "logistic"
    ),
}


def kind_of(seed):
    """A structure, two families, and for each subject perhaps a feature that suits them."""
    rng = np.random.default_rng(seed)
    structure = str(rng.choice(STRUCTURES))
    outcome = str(rng.choice(SURVIVAL if structure == "event mediator" else OUTCOMES))
    # Under a log link, a mediator's long tail would make the outcome's mean infinite.
    mediators = ("linear", "logistic", "ordinal") if outcome in ("poisson", "gamma") else MEDIATORS
    kind = Kind(structure, str(rng.choice(mediators)), outcome)
    for subject in dict.fromkeys(feature.subject for feature in FEATURES.values()):
        name = str(rng.choice([name for name, each in FEATURES.items() if each.subject == subject]))
        if rng.random() < 0.8 and FEATURES[name].suits(kind):
            kind = kind._replace(features=(*kind.features, name))
    return kind
