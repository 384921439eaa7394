import pandas as pd
import pytest

import causalmed as cm
from causalmed.core.notices import collecting
from causalmed.data.coding import code_node


def warnings_for(values, **fields):
    with collecting(repeat=False) as notices:
        code_node(cm.Confounder("site", **fields), pd.Series(values, name="site"), {})
    return notices.warnings


@pytest.mark.parametrize("typed", ["nroth", "nort", "orth", "norrth", "nprth", "nor th", "Norht"])
@pytest.mark.parametrize(("slips", "each"), [(1, 6), (2, 30), (12, 1000)])
def test_a_misspelling_is_named_in_a_table_of_any_size(typed, slips, each):
    values = [typed] * slips + ["north", "south"] * each
    (text,) = warnings_for(values)
    assert repr(typed) in text and "If 'north' was meant" in text
    assert not warnings_for(values, levels=["north", "south", typed])


@pytest.mark.parametrize(
    ("rare", "common"),
    [
        ("east", "west"),
        ("female", "male"),
        ("site B", "site A"),
        ("ward12", "ward1"),
        ("ward", "ward1"),
        ("stage III", "stage II"),
        ("stage II", "stage III"),
        ("AB", "A"),
    ],
)
def test_a_rare_category_in_a_small_table_is_left_in_peace(rare, common):
    assert not warnings_for([rare, *[common, "other"] * 20])


def test_similar_words_that_are_both_common_are_left_in_peace():
    assert not warnings_for(["typical"] * 200 + ["atypical"] * 15)
