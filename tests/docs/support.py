"""The manual's table of approaches against families and features, from the approaches' own eligibility rules."""

from functools import cache

from sklearn.linear_model import LogisticRegression

import causalmed as cm
from tests.analysis.features import FEATURES
from tests.cases import APPROACHES, EVENT_HISTORIES, base_case, survival

COLUMNS = {
    **dict.fromkeys(["linear", "lognormal", "gamma"], "score"),
    **dict.fromkeys(["logistic", "probit", "loglinear"], "improved"),
    **dict.fromkeys(["poisson", "quasipoisson", "negbin", "zip"], "admissions"),
    **{"multinomial": "housing", "ordinal": "grade"},
}
MEDIATORS = {"score": "score", "improved": "stroke", "admissions": "visits", "housing": "diet", "grade": "grade"}


def with_outcome(family):
    if family not in COLUMNS:
        return lambda case: case.changed(outcome=survival(family)).asking(horizon=24)
    return lambda case: case.changed(outcome=cm.Outcome(COLUMNS[family], family=family))


def with_mediator(family):
    def change(case):
        column = MEDIATORS[COLUMNS[family]]
        if case.mediators[0].visits is None:
            return case.changed(mediators=(cm.Mediator(column, family=family),))
        case = case.changed(mediators=(case.mediators[0].replace(family=family),))
        return case.edited(lambda table: table.assign(adherent=table[column], later=table[column].to_numpy()[::-1]))

    return change


def like(approach):
    other = base_case(approach)
    return lambda case: case.changed(mediators=other.mediators, outcome=other.outcome).asking(horizon=24)


def with_competing_event(case):
    return case.changed(outcome=survival("coxph"), others=(cm.CompetingEvent("moved"),)).asking(horizon=24)


ROWS = {
    **{f"Outcome `{name}`": with_outcome(name) for name in [*COLUMNS, "coxph", "aft_exp", "aft_weibull", "aalen"]},
    **{f"Mediator `{name}`": with_mediator(name) for name in COLUMNS},
    "Several mediators": lambda case: case.changed(mediators=(*case.mediators, cm.Mediator("diet"))),
    "An event-time mediator": like("multistate"),
    "A repeated mediator": like("longitudinal"),
    "A competing event": with_competing_event,
    "A multi-level exposure": lambda case: case.changed(exposure=cm.Exposure("arm", reference="control")),
    "A continuous exposure": lambda case: case.changed(exposure=cm.Exposure("dose", active=2, reference=1)),
    "A binary post-exposure confounder": lambda case: case.changed(others=(cm.PostConfounder("nausea"),)),
    "Several, of any family": lambda case: case.changed(others=tuple(map(cm.PostConfounder, ["nausea", "stress"]))),
    "A scikit-learn outcome": lambda case: case.changed(
        outcome=case.outcome.replace(family=LogisticRegression())
    ).asking(inference="none"),
    "`random`": lambda case: (
        case.changed(outcome=case.outcome.replace(random=["1"])).designed(cluster="clinic").asking(inference="none")
    ),
    "Weights and clusters": lambda case: case.designed(weights="weight", cluster="clinic"),
    "Case-control, known prevalence": lambda case: case.designed(case_control={"prevalence": 0.1}),
    "Case-control, rare outcome": lambda case: case.designed(case_control={"rare": True}),
    "Survey strata": lambda case: case.designed(weights="weight", strata="site", cluster="clinic"),
    "`moderator`": lambda case: case.asking(moderator="age"),
    '`split="through"`': lambda case: ROWS["Several mediators"](case).asking(split="through"),
    '`estimand="disparity"`': lambda case: case.asking(estimand="disparity"),
    "`at`": lambda case: case.asking(at={"age": 60}),
    "`by`": lambda case: case.asking(by="female"),
    "`rare`": lambda case: case.asking(rare=True),
    '`measure="rmst"`': lambda case: case.changed(outcome=survival("coxph")).asking(horizon=24, measure="rmst"),
    '`draw="marginal"`': lambda case: case.asking(draw="marginal"),
    "`truncate`": lambda case: case.asking(truncate=0.01),
    "No mediator": lambda case: case.changed(mediators=()),
    "`per`": lambda case: case.changed(exposure=cm.Exposure("dose", per="sd")),
    "A `Rule`": FEATURES["rules"].add,
    "`population`": FEATURES["population"].add,
    "`variation`": FEATURES["within"].add,
    "A repeated exposure, confounder or outcome": FEATURES["visits"].add,
    '`draw="history"`': lambda case: case.asking(draw="history"),
    '`missing="dropout"`': FEATURES["dropout"].add,
    "A `landmark`": FEATURES["landmark"].add,
    "A latent node": lambda case: case.changed(confounders=(cm.Confounder("age", reliability=0.8),)),
}


def objection(row, approach):
    """Why the approach cannot take the row; None if it can."""
    # The approaches that share a base case share its recommendation.
    return _objections(row, approach if approach in EVENT_HISTORIES else APPROACHES[0]).get(approach)


@cache
def _objections(row, base):
    case = ROWS[row](base_case(base))
    options = {key: value for key, value in case.options.items() if key != "approach"}
    try:
        if base in EVENT_HISTORIES:  # It has a base case to itself, so it can be asked directly.
            case.study.compile(case.data, **case.options)
            return {}
        found = case.study.recommend(case.data, **options)
    except (cm.GraphError, cm.OptionError, cm.DataError) as refusal:
        return dict.fromkeys(APPROACHES, str(refusal))
    return {name: found.reasons[name] for name in found.excluded}


def table():
    lines = [["", *(name.replace("_", " ") for name in APPROACHES)], ["---", *[":-:"] * len(APPROACHES)]]
    lines += [[row, *("" if objection(row, name) else "✓" for name in APPROACHES)] for row in ROWS]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
