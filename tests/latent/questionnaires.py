"""Worlds seen through questionnaires."""

import numpy as np
import pandas as pd

import causalmed as cm
from tests.simulations import samples

LOADINGS = (1, 0.8, 1.2, 0.7)


def items_of(name):
    return [f"{name}_{k}" for k in range(1, 5)]


def answered(people, names, rng, error=1.0):
    """The people with four items in place of each of these columns. Their sum has a reliability of about 0.8."""
    answers = {
        item: rng.normal(loading * people[name], error)
        for name in names
        for item, loading in zip(items_of(name), LOADINGS, strict=True)
    }
    return people.drop(columns=list(names)).assign(**answers)


def asking(*names, sample=samples.at_random):
    """A sampler that measures these variables by items."""
    return lambda world, n, rng: answered(sample(world, n, rng), names, rng)


def with_reliability(name, reliability):
    def sample(world, n, rng):
        people = samples.at_random(world, n, rng)
        # The error's variance is the population's, and does not follow this sample's.
        variance = world.draw(20_000, 0)[name].var() * (1 - reliability) / reliability
        return people.assign(**{name: rng.normal(people[name], np.sqrt(variance))})

    return sample


def on_five_points(people, name, rng):
    """Answers from 1 to 5, of which the third is worded in reverse, and a tenth of the later ones are skipped."""
    first, *later = items = items_of(name)
    answers = (people[items] + 2.7).round().clip(1, 5)
    answers[items[2]] = 6 - answers[items[2]]
    answers[later] = answers[later].mask(rng.random((len(people), 3)) < 0.1)
    return pd.concat([people.drop(columns=items), answers[[first, *later]]], axis=1)


def by_items(study, *names):
    """The study in which these nodes have `items`."""
    return study.replace(*(study.graph[name].replace(items=items_of(name)) for name in names))


def scale(role, name, **fields):
    """A node of the table `scales`."""
    return role(name, items=[f"{name}{k}" for k in range(1, 5)], **fields)


def burnout(*nodes):
    """The study of the table `scales`, with some nodes added or replaced."""
    usual = (
        cm.Confounder("age"),
        cm.Exposure("treated", family="logistic"),
        scale(cm.Mediator, "strain"),
        cm.Outcome("burnout_score", family="linear", interaction=False),
    )
    return cm.Study(*{node.name: node for node in (*usual, *nodes)}.values())
