"""What goes with what. An approach lists the `FEATURES` that it takes; no approach takes a pair in `CLASHES`.

The refusals, the recommendation and the manual's table of approaches all come from these.
"""

from collections.abc import Iterator, Mapping

#: Everything that an approach must list in `supports` before it is offered a study that has it.
FEATURES: Mapping[str, str] = {
    "post_confounders": "post-exposure confounders",
    "continuous_exposure": "a continuous exposure",
    "continuous_mediators": "continuous or count mediators",
    "several_mediators": "several mediators",
    "survival": "a time-to-event outcome",
    "horizon": "risks or restricted means at a horizon",
    "event_mediator": "a mediator that is an event time",
    "repeated_mediator": "a mediator measured at several visits",
    "visits": "nodes measured at several visits",
    "competing_event": "a competing event",
    "no_mediator": "a total effect with no mediator",
    "rules": "values that are set by a rule",
    "population": "effects in another `population`",
    "variation": "effects within or between clusters",
    "dropout": "people who drop out",
    "random": "random effects",
    "latent": "latent nodes",
    "at": "effects at given confounder values",
    "moderator": "a moderator",
    "split": "a `split` of the indirect effect",
    "disparity": "a disparity",
    "rare": "the rare-outcome approximation",
    "rare_case_control": "a case-control study of unknown prevalence",
    "matched": "a matched case-control study",
    "conditional_draw": "mediators drawn within levels of the confounders",
    "marginal_draw": "a marginal draw, from the whole population",
    "history_draw": "mediators drawn given each person's own history",
    "truncate": "truncated weights",
    "learners": "scikit-learn models",
    "regressor_mediators": "a regressor as the model of a mediator or post-exposure confounder",
    "learners_at_mean": "at='mean' with a learner, which has seen no row of average categories",
}

#: What else an analysis may have, which an approach need not list.
TRAITS: Mapping[str, str] = {
    "case_control": "a case-control study",
    "other_table": "a `population` that is another table",
    "between": "variation='between'",
    "paths": "split='paths'",
    "covarying_slopes": "random slopes that covary",
    "entry": "delayed `entry`",
    "restricted_mean": "a restricted mean",
    "event_over_visits": "a time to an event over visits",
}

_WITH_VISITS = {
    "split": "leave out `split`",
    "disparity": "leave out `estimand`",
    "rare": "leave out `rare`, and give the prevalence of a case-control study",
}
#: For each feature, the others that it cannot go with, and what to do instead.
CLASHES: Mapping[str, Mapping[str, str]] = {
    "marginal_draw": dict.fromkeys(
        ("at", "moderator", "split", "disparity", "variation", "event_over_visits"), "leave out `draw`"
    ),
    "conditional_draw": {"event_over_visits": "a twin may die first, so give draw='history'"},
    "history_draw": {"split": "leave out `split`", "disparity": "leave out `draw`"},
    "visits": _WITH_VISITS,
    "repeated_mediator": _WITH_VISITS,
    "event_over_visits": {
        "entry": "remove `entry`, and count time from each subject's entry",
        "restricted_mean": "leave out `measure`",
        "variation": "leave out `variation`",
    },
    "rules": {"disparity": "give the groups as plain values"},
    "variation": {
        "matched": "the matched sets are already compared within, so leave out `variation`",
        "other_table": "give `population` as a condition on the sample, whose clusters it needs",
    },
    "between": {"paths": "a path also runs through the cluster's mean, so give split='through'"},
    "dropout": {"case_control": "give missing=Impute()", "covarying_slopes": "give missing=Impute()"},
}


def clashes(present: Mapping[str, str]) -> Iterator[str]:
    """A sentence for each pair that cannot go together. `present` has an analysis's features and traits, in words."""
    for feature, others in CLASHES.items():
        for other, remedy in others.items():
            if feature in present and other in present:
                yield f"It cannot take {present[other]} with {present[feature]}: {remedy}."
