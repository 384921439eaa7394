"""A small analysis for each approach, on the synthetic cohort, to which features can be added."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

import causalmed as cm

APPROACHES = (
    *("regression", "weighting", "iorw", "natural_effect", "msm", "gformula"),
    *("multiply_robust", "multistate", "longitudinal"),
)
EVENT_HISTORIES = {"multistate", "longitudinal"}


@cache
def _table():
    """The cohort, with an event-time mediator, a repeated one and a competing event made up beside it."""
    table = pd.read_csv(cm.datasets.path("cohort")).iloc[:600]
    rng = np.random.default_rng(1)
    months = table["months"] + rng.uniform(0, 1e-3, 600)
    relapse = rng.exponential(60 - 25 * table["treated"])
    return table.assign(
        months=months,
        relapse=np.minimum(relapse, months),
        relapsed=1 * (relapse < months),
        later=np.where(months > 12, rng.random(600) < 0.3 + 0.4 * table["adherent"], np.nan),
        moved=(1 - table["died"]) * (rng.random(600) < 0.3),
        copies=rng.integers(1, 4, 600),
    )


@dataclass(frozen=True)
class Case:
    exposure: cm.Exposure
    mediators: tuple
    outcome: cm.Outcome
    data: object
    confounders: tuple = cm.confounders("age", "female")
    others: tuple = ()
    design: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    @property
    def study(self):
        return cm.Study(
            *self.confounders, self.exposure, *self.others, *self.mediators, self.outcome, design=self.design
        )

    def estimate(self, **options):
        return self.study.estimate(self.data, **(self.options | options))

    def changed(self, **parts):
        return replace(self, **parts)

    def designed(self, **design):
        return replace(self, design=self.design | design)

    def asking(self, **options):
        return replace(self, options=self.options | options)

    def edited(self, edit):
        """With `edit` applied to its table, or to each of several."""
        return replace(self, data=list(map(edit, self.data)) if isinstance(self.data, list) else edit(self.data))


def base_case(approach):
    case = Case(
        cm.Exposure("treated", family="logistic", active=1, reference=0),
        (cm.Mediator("adherent", family="logistic"),),
        cm.Outcome("improved", family="logistic"),
        _table(),
        options={"approach": approach},
    )
    if approach not in EVENT_HISTORIES:
        return case
    mediator = cm.Mediator("relapse", family="coxph", event="relapsed")
    if approach == "longitudinal":
        mediator = cm.Mediator("dosing", family="logistic", visits=[0, 12], columns=["adherent", "later"])
    return case.changed(mediators=(mediator,), outcome=survival("coxph")).asking(horizon=24)


def survival(family):
    return cm.Outcome("months", family=family, event="died")
