"""The table of regressions, and the style of psychology's journals."""

import re

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import causalmed as cm
from tests.report.conftest import study

BASELINE = "age + female + site + treated"


def test_a_linear_model_has_the_figures_of_least_squares(linear, data):
    table = linear.regressions().table
    for name, terms in (("marker", BASELINE), ("score", f"{BASELINE} * marker")):
        fit, own = smf.ols(f"{name} ~ {terms}", data).fit(), table.loc[name]
        assert own.estimate[["(n)", "(R²)", "(F)"]].tolist() == pytest.approx([fit.nobs, fit.rsquared, fit.fvalue])
        assert own.p_value["(F)"] == pytest.approx(fit.f_pvalue, rel=1e-5, abs=0)
        assert f"{fit.params['treated']:.3f} ({fit.bse['treated']:.3f})" in str(linear.regressions(3))


def test_other_families_have_their_counterparts(subgroups, survival, data):
    own = subgroups.regressions(models="adherent [female=1]").table.droplevel("model").estimate
    fit = smf.logit("adherent ~ age + site + treated", data[data["female"] == 1]).fit(disp=False)
    wald = fit.wald_test(np.eye(len(fit.params))[1:], scalar=True).statistic
    assert own[["(McFadden's R²)", "(Wald χ²)"]].tolist() == pytest.approx([fit.prsquared, wald], rel=1e-5)
    assert survival.regressions().table.estimate["months", "(Events)"] == data["died"].sum()
    with pytest.raises(cm.OptionError, match=r"no regression 'markr'\. Did you mean 'marker'"):
        survival.regressions(models="markr")


def test_a_weighted_r_squared_is_that_of_weighted_least_squares(linear, data):
    result = linear.study.replace(design={"weights": "weight"}).estimate(data, checks=False)
    fit = smf.wls(f"marker ~ {BASELINE}", data, weights=data["weight"]).fit()
    assert result.regressions().table.estimate["marker", "(R²)"] == pytest.approx(fit.rsquared)


@pytest.mark.parametrize("suffix", ["txt", "md", "tex", "html", "csv"])
def test_every_format_has_the_fit(linear, tmp_path, suffix):
    linear.regressions(3).save(path := tmp_path / f"table.{suffix}")
    r_squared = linear.models["score"].statistics["R²"]
    assert (repr(r_squared) if suffix == "csv" else f"{r_squared:.3f}") in path.read_text(encoding="utf-8")


def test_apa_style_has_brackets_stars_and_no_leading_zeros(linear, tmp_path):
    row = linear.table.loc["tnie"]
    cells = f"{row.estimate:.2f} {row.std_error:.2f} [{row.conf_low:.2f}, {row.conf_high:.2f}] < .001"
    assert cells in " ".join(str(linear.summary(style="apa")).split())
    models = str(linear.regressions(style="apa"))
    assert re.search(r"^treated +\d\.\d\d\*\*\* ", models, re.M) and re.search(r"^R² +\.\d\d ", models, re.M)
    linear.report(tmp_path / "report.docx", style="apa", sensitivity=False)
    paragraphs = [paragraph.text for paragraph in docx.Document(tmp_path / "report.docx").paragraphs]
    assert {"Figure 1", "Table 1", "Table 2"} <= set(paragraphs) and any(p.startswith("Note. ") for p in paragraphs)
    with pytest.raises(cm.OptionError, match="style='ama' is not known"):
        linear.summary(style="ama")


def test_table_1_in_apa_style_has_pairwise_correlations(linear, data):
    gaps = data.assign(age=data["age"].mask(data.index < 40))
    description = linear.study.describe(gaps, style="apa")
    columns = pd.get_dummies(
        gaps[["age", "female", "site", "treated", "marker", "score"]], drop_first=True, dtype=float
    )
    columns = columns[["age", "female", "site_north", "site_south", "treated", "marker", "score"]]
    np.testing.assert_allclose(description.correlations.iloc[:, 3:], columns.corr().iloc[:, :-1], atol=1e-10)
    np.testing.assert_allclose(description.correlations[["mean", "sd"]], columns.agg(["mean", "std"]).T)
    assert str(description).splitlines()[-4].split()[-1] == f"{columns.corr().iloc[-1, -2]:.2f}".removeprefix("0")


@pytest.mark.parametrize(("values", "counted"), [((0, 1), "1"), ((False, True), "True"), (("no", "yes"), "yes")])
def test_table_1_names_the_level_that_it_counts(data, values, counted):
    declared = study(cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))
    coded = data.assign(female=np.take(values, data["female"]))
    text = str(declared.replace(cm.Confounder("female", label="Sex")).describe(coded))
    assert re.search(rf"^Sex = {counted}, n \(%\) +{data['female'].sum()} ", text, re.M)
