from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest

import causalmed as cm
from tests.report.conftest import study


def points(ax):
    return [line.get_xdata()[0] for line in ax.lines if len(line.get_xdata()) == 1]


def test_a_forest_plot_draws_the_table(linear, analogues):
    for result, scale in [(linear, "linear"), (analogues, "log")]:
        ax, table = result.plot(effects=["te", "pnde"]), result.table.loc[["te", "pnde"]]
        assert ax.get_xscale() == scale
        assert points(ax) == list(table["estimate"])
        assert [list(line.get_xdata()) for line in ax.lines[1::2]] == table[["conf_low", "conf_high"]].values.tolist()
        assert ax.lines[0].get_xdata()[0] == (scale == "log")


def test_the_four_parts_sum_to_the_total(linear, analogues):
    for result, null in [(linear, 0), (analogues, 1)]:
        *parts, total = (bar.get_width() for bar in result.plot("decomposition").patches)
        assert len(parts) == 4
        assert sum(parts) == pytest.approx(total) == result.table.estimate["te"] - null


def test_several_horizons_make_curves_in_time_order(survival):
    ax = survival.plot()
    total = next(line for line in ax.lines if line.get_label() == "Total effect")
    assert list(total.get_xdata()) == [12, 24, 36]
    assert list(total.get_ydata()) == [survival.table.estimate[time, "te"] for time in (12, 24, 36)]
    assert (
        max(band.get_paths()[0].vertices[:, 1].max() for band in ax.collections) == survival.table.conf_high[36, "te"]
    )
    assert points(survival.plot(horizon=24, effects="te")) == [survival.table.estimate[24, "te"]]


def test_an_exposure_curve_passes_through_the_reference(data):
    dose = cm.Exposure("dose", active=[2, 0.5], reference=1)
    result = study(dose, cm.Mediator("adherent"), cm.Outcome("improved")).estimate(data, checks=False)
    curve = result.plot(effects="te").lines[-1].get_xydata()
    assert curve.tolist() == [[0.5, result.table.estimate[0.5, "te"]], [1, 1], [2, result.table.estimate[2, "te"]]]


def test_approaches_stand_side_by_side(comparison):
    assert points(comparison.plot(effects="tnie")) == list(comparison.table.xs("tnie", level="effect")["estimate"])


def test_weights_and_balance(weighted):
    summary = weighted.weights["exposure weights"]
    assert tuple(weighted.plot("weights").lines[0].get_ydata()) == summary.percentiles
    ax = summary.plot()
    drawn = dict(zip((tick.get_text() for tick in ax.get_yticklabels()), ax.lines[1].get_xdata(), strict=True))
    assert drawn == summary.balance["after"]["treated"].to_dict()


def test_a_users_axes_are_drawn_on_and_not_resized(linear):
    figure, ax = plt.subplots(figsize=(5, 5))
    assert linear.plot(ax=ax) is ax
    assert figure.get_figheight() == 5 and len(plt.get_fignums()) == 1


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("analogues", "decomposition"),
        ("awkward", None),
        ("survival", None),
        ("weighted", "balance"),
        ("unidentified", None),
    ],
)
def test_no_text_is_clipped_or_overlaps(name, kind, request):
    ax = request.getfixturevalue(name).plot(kind)
    ax.figure.draw_without_rendering()
    page = ax.figure.bbox.padded(1)
    for part in filter(
        None, [ax.title, ax.xaxis.label, ax.get_ylabel() and ax.yaxis.label, ax.get_legend(), *ax.texts]
    ):
        box = part.get_window_extent()
        assert page.contains(*box.p0) and page.contains(*box.p1)
    assert not any(a.overlaps(b) for a, b in pairwise(tick.get_window_extent() for tick in ax.get_yticklabels()))
    assert np.all(ax.bbox.size > 100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "forrest"}, "Did you mean 'forest'"),
        ({"kind": "time"}, "list as `horizon`"),
        ({"kind": "balance"}, "no weights"),
        ({"effects": ["te", "pm"]}, "different scales"),
        ({"effects": "nie"}, "no effect 'nie'"),
        ({"kind": "decomposition", "effects": "te"}, "no use for 'effects'"),
        ({"subgroup": 3}, "no subgroup 3"),
        ({"horizon": 3}, "do not differ by 'horizon'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(subgroups, arguments, message):
    with pytest.raises(cm.OptionError, match=message):
        subgroups.plot(**arguments)
    assert not plt.get_fignums()


def test_a_mediators_means_follow_a_rule(cohort):
    others = cm.Confounder("age"), cm.Mediator("marker"), cm.Outcome("score")

    def drawn(**values):
        result = cm.Study(cm.Exposure("treated", **values), *others).estimate(cohort, moderator="age", checks=False)
        return [line.get_ydata() for line in result.plot("means", node="marker").lines]

    np.testing.assert_allclose(drawn(active=cm.Rule("age > 0"), reference=0), drawn())
