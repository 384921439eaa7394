"""A plug-in's own effect, measure and linear predictors work in every display and every kind of inference."""

import numpy as np
import pytest
from scipy import stats

import causalmed as cm
from causalmed.extend import Effect, Family, Measure
from causalmed_approaches.regression import Regression
from tests.docs.running import page_session
from tests.report.test_papers import word_text

STUDY = cm.Study(*cm.confounders("age", "female"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))
LABEL = "Direct less indirect effect"


class WithGap(Regression):
    name, aliases = "with_gap", ()

    def measure(self, situation):
        return Measure("burden", {"additive": "difference in burden"}, scale="additive")

    def effects(self, plan, means):
        gap = Effect("gap", LABEL, lambda rows: rows["pnde"] - rows["tnie"], reading="The routes differ by {amount}.")
        return [*super().effects(plan, means), gap]


class Spread(Family):
    name, kind, link, submodels = "spread", "continuous", "identity", ("scale",)

    def log_density(self, y, theta):
        return stats.norm.logpdf(y, theta[0], np.exp(theta[1]))

    def quantile(self, probability, theta):
        return stats.norm.ppf(probability, theta[0], np.exp(theta[1]))


@pytest.fixture(autouse=True)
def _plugins():
    with page_session():
        cm.register_approach(WithGap)
        cm.register_family(Spread)
        yield


@pytest.mark.sampled
@pytest.mark.parametrize("options", [{}, {"missing": cm.Impute(imputations=2, seed=1)}])
def test_an_effect_and_a_measure_are_shown_everywhere(cohort, tmp_path, options):
    data = cohort.assign(age=cohort["age"].mask(cohort.index < 20)) if options else cohort
    STUDY.estimate(data, approach="with_gap", **options).save(tmp_path / "result.json")
    result = cm.Result.load(tmp_path / "result.json")
    expected = result.contrast("pnde", "tnie")[["estimate", "std_error"]]
    np.testing.assert_allclose(result.table.loc["gap", ["estimate", "std_error"]].astype(float), expected, rtol=1e-4)

    result.report(tmp_path / "report.docx", appendix=True)
    report = word_text(tmp_path / "report.docx")
    for text in (str(result), result._repr_html_(), result.to_latex(), str(result.summary("gap")), report):
        assert LABEL in text and "difference in burden" in " ".join(text.lower().split())
    assert "The routes differ by" in report
    assert LABEL in [tick.get_text() for tick in result.plot().get_yticklabels()]


def test_a_second_linear_predictor_has_its_own_formula(cohort):
    binary = cm.Study(*STUDY.nodes[:-1], cm.Outcome("improved"))
    built_in = binary.replace(cm.Mediator("marker", family="linear", variance="treated")).estimate(cohort)
    plug_in = binary.replace(cm.Mediator("marker", family="spread")).estimate(
        cohort, formulas={"marker scale": "treated"}
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(plug_in.table.loc["tnie", columns], built_in.table.loc["tnie", columns], rtol=1e-3)
