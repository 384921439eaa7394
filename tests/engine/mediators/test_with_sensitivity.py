import numpy as np
import pytest

import causalmed as cm
from tests.engine.mediators.support import PANEL, both, estimate, study


def test_correlated_errors_vary_standardised_effects_and_disparities_alike():
    def varied(effect, **options):
        table = estimate(study("sleep"), **options).error_correlation(rho=[0.3]).table
        return table.loc[(effect, 0.3), ["estimate", "rho_at_null"]].to_numpy(float)

    plain = varied("tnie")
    np.testing.assert_allclose(varied("sd", estimand="disparity"), plain)
    np.testing.assert_allclose(varied("tnie", scale="standardised"), plain / [PANEL["score"].std(), 1])
    with pytest.raises(cm.OptionError, match="without `split`"):
        varied("tnie", split="paths")


def corrected(declared, variable, effects, method="calibration", **options):
    more = {"simulations": 4, "seed": 1} if method == "simex" else {}
    found = estimate(declared, inference="none", **options).measurement_error(
        variable, error_sd=0.4 * PANEL[variable].std(), method=method, effects=effects, **more
    )
    return found.table["estimate"].unstack().iloc[:, -1]


@pytest.mark.parametrize("method", ["calibration", "simex"])
@pytest.mark.sampled
def test_corrected_parts_still_add_up_on_the_standardised_scale(method):
    rows = ["tnie", "through[mood]", "through[sleep]"]
    plain, scaled = (corrected(study(*both()), "sleep", rows, method, scale=s) for s in ("additive", "standardised"))
    np.testing.assert_allclose(scaled, plain / PANEL["score"].std())
    assert plain["tnie"] == pytest.approx(plain[rows[1:]].sum())


def test_a_mismeasured_moderator_is_held_at_its_true_value():
    mediator = cm.Mediator("sleep", family="linear", formula="treated * age + female")
    declared = study(mediator, formula="treated + sleep + age + female")
    moderated = corrected(declared, "age", "tnie", moderator={"age": [40, 60]})
    assert moderated[40, "tnie"] == pytest.approx(corrected(declared, "age", "tnie", at={"age": 40})["tnie"])


@pytest.mark.parametrize("outcome", [cm.Outcome("score", family="linear"), cm.Outcome("falls", family="poisson")])
def test_e_values_do_not_depend_on_standardising(outcome):
    declared = cm.Study(*study("sleep").nodes[:-1], outcome)
    plain, scaled = (estimate(declared, scale=s).e_values(effects="tnie").table for s in ("additive", "standardised"))
    assert scaled.loc["tnie", "e_value"] == pytest.approx(plain.loc["tnie", "e_value"])
