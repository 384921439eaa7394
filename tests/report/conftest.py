from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from causalmed.result import analysis_of
from tests.conftest import DATA

matplotlib.use("Agg")

BASELINE = cm.confounders("age", "female", "site")
PRINTED = ["cde", "pnde", "tnde", "pnie", "tnie", "te", "int_ref", "int_med", "pm"]
AWKWARD = '=1+$x$ <b>"a|b"\\N & c_d*e*'


def study(*nodes):
    return cm.Study(*BASELINE, *nodes)


def altered(result, **fields):
    return cm.Result(replace(analysis_of(result), **fields))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def data():
    return pd.read_csv(DATA / "cohort.csv")


@pytest.fixture(scope="session")
def linear(data):
    return study(cm.Exposure("treated"), cm.Mediator("marker", control=2), cm.Outcome("score")).estimate(data)


@pytest.fixture(scope="session")
def binary():
    return study(cm.Exposure("treated"), cm.Mediator("adherent"), cm.Outcome("improved"))


@pytest.fixture(scope="session")
def subgroups(binary, data):
    return binary.estimate(data, by="female", checks=False)


@pytest.fixture(scope="session")
def comparison(binary, data):
    return binary.compare(data, checks=False)


@pytest.fixture(scope="session")
def weighted(data):
    """With 25 confounders."""
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(data), 22))).add_prefix("baseline_measure_")
    nodes = *cm.confounders(*noise), cm.Exposure("treated"), cm.Mediator("adherent"), cm.Outcome("improved")
    return study(*nodes).estimate(data.join(noise), approach="weighting")


@pytest.fixture(scope="session")
def analogues(data):
    mediators = cm.Mediator("adherent"), cm.Mediator("diet", family="multinomial"), cm.Mediator("marker")
    nodes = cm.Exposure("treated"), cm.PostConfounder("nausea"), *mediators, cm.Outcome("improved")
    return study(*nodes).estimate(data, checks=False)


@pytest.fixture(scope="session")
def survival(data):
    nodes = cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("months", family="coxph", event="died")
    return study(*nodes).estimate(data, horizon=[36, 12, 24], scale="additive", checks=False)


@pytest.fixture(scope="session")
def confounded():
    hidden = cm.Unmeasured("U", affects=["marker", "score"])
    return study(cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"), hidden)


@pytest.fixture(scope="session")
def unidentified(confounded, data):
    return confounded.estimate(data, allow_unidentified=True, checks=False)


@pytest.fixture(scope="session")
def awkward(data):
    """Its labels and one of its subgroups hold what other languages would take for markup."""
    nodes = cm.Exposure("treated"), cm.Mediator("marker", label=AWKWARD), cm.Outcome("score", label="</p>$y$")
    return study(*nodes).estimate(data.assign(site=data["site"].replace({"north": AWKWARD})), by="site")
