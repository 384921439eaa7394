"""A raised warning names rows, and what is kept only counts them."""

import numpy as np
import pandas as pd
import pytest

from causalmed.core.notices import collecting, warn
from causalmed_graphs.errors import CausalMedWarning, ModelWarning


@pytest.mark.parametrize(
    ("labels", "noun", "ending"),
    [
        (pd.Index(["NHS1"]), "subject", "The subject is 'NHS1'."),
        (np.array([3, 17]), "row", "The rows are 3 and 17."),
        (pd.RangeIndex(8), "row", "The rows are 0, 1, 2, 3, 4 and 3 more."),
    ],
)
def test_labels_are_raised_and_not_kept(labels, noun, ending):
    with pytest.warns(ModelWarning) as raised, collecting() as outer, collecting() as inner:
        warn("Some are odd.", ModelWarning, naming=labels, noun=noun)
    assert [str(each.message) for each in raised] == [f"Some are odd. {ending}"]
    assert inner.warnings == outer.warnings == ["Some are odd."]


def test_notices_that_are_passed_on_keep_their_labels_apart():
    with collecting(repeat=False) as worker:
        warn("1 row is odd.", naming=[7])
    with pytest.warns(CausalMedWarning, match=r"odd\. The row is 7\.$"), collecting() as notices:
        worker.pass_on()
    assert notices.warnings == ["1 row is odd."]
