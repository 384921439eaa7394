"""Where ns() puts its knots, against the truncated power basis of a natural spline."""

import numpy as np
import pytest

from causalmed.core.notices import collecting
from causalmed.models.formulas.expressions import Expression

# Evenly spaced quantiles fall on a value: the thirds are 1 and 3, and the quarters 1, 2 and 4.
SKEWED = np.repeat([0.0, 1, 2, 3, 4, 6, 9, 14, 30], [20, 20, 20, 10, 10, 8, 6, 4, 2])


def assert_has_knots(term, x, knots):
    cubes = [(np.maximum(x - k, 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3) / (knots[-1] - k) for k in knots[:-1]]
    expected = np.column_stack([x, *(cube - cubes[-1] for cube in cubes[:-1])])
    found = np.column_stack([np.ones(len(x)), *Expression(term)({"x": x})])
    assert found.shape[1] == len(knots)
    np.testing.assert_allclose(found @ np.linalg.lstsq(found, expected)[0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("term", "knots"),
    [
        ("ns(x, df=3)", [0, 1, 3, 30]),
        ("ns(x, 4)", [0, 1, 2, 4, 30]),
        ("ns(x, df=1)", [0, 30]),
        ("ns(x, df=2, lower_bound=2, upper_bound=14)", [2, 3, 14]),
        ("cr(x, df=2)", [0, 4, 30]),
    ],
)
def test_tied_values_count_towards_the_quantiles(term, knots):
    assert_has_knots(term, SKEWED, knots)


def test_a_knot_on_a_bound_moves_inside():
    x = np.append(np.zeros(51), np.arange(1.0, 50))
    assert_has_knots("ns(x, df=3)", x, [0, 2, 16, 49])
    assert_has_knots("ns(x, df=3)", -x, [-49, -16, -2, 0])


def test_knots_that_would_coincide_are_parted_with_a_note():
    with collecting() as notices:
        assert_has_knots("ns(x, df=3)", np.append(np.zeros(90), np.arange(1.0, 10)), [0, 3, 6, 9])
    assert "quantiles of the distinct values" in notices.notes[0]
