"""Studies of the panel, and least squares by hand."""

import numpy as np

import causalmed as cm

PANEL = cm.datasets.load("panel")
BASELINE = ["age", "female", "treated"]


def study(*middle, outcome="score", design=None, edges=None, **fields):
    """Names stand for linear mediators."""
    nodes = [cm.Mediator(each, family="linear") if isinstance(each, str) else each for each in middle]
    return cm.Study(
        *cm.confounders("age", "female"),
        cm.Exposure("treated", family="logistic", active=1, reference=0),
        *nodes,
        cm.Outcome(outcome, family="linear" if outcome == "score" else "logistic", **fields),
        design=design,
        edges=edges,
    )


def both(*names, **fields):
    return cm.parallel(*(names or ("sleep", "mood")), family="linear", **fields)


def estimate(study, data=PANEL, **options):
    return study.estimate(data, checks=False, **options)


def design(data, terms):
    return np.column_stack([np.ones(len(data)), *(data.eval(term) for term in terms)])


def coefficients(data, response, terms, weights=None):
    root = np.ones(len(data)) if weights is None else np.sqrt(np.asarray(weights))
    found = np.linalg.lstsq(design(data, terms) * root[:, None], data[response].to_numpy() * root, rcond=None)[0]
    return dict(zip(["1", *terms], found, strict=True))


def with_holes(*columns):
    rng = np.random.default_rng(3)
    return PANEL.assign(**{name: PANEL[name].mask(rng.random(len(PANEL)) < 0.1) for name in columns})
