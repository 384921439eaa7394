"""Polars and Arrow tables, of which only the study's columns are converted."""

import polars as pl
import pyarrow as pa
import pytest

import causalmed as cm

STUDY = cm.Study(cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))


@pytest.mark.parametrize(
    "convert",
    [
        pl.LazyFrame,
        lambda table: table.with_columns(identifier=pl.lit(2**100, pl.Int128)),
        lambda table: table.cast({"treated": pl.Int128}),
        lambda table: table.lazy().with_columns(fails=pl.col("marker").map_batches(lambda _: 1 / 0, pl.Float64)),
        lambda table: table.to_arrow().append_column("lists", pa.array([[1]] * len(table))),
    ],
)
def test_other_columns_do_not_matter(cohort, convert):
    table = convert(pl.from_pandas(cohort))
    assert STUDY.estimate(table, checks=False).table.equals(STUDY.estimate(cohort, checks=False).table)


def test_a_column_that_is_lacking_is_named_with_the_nearest(cohort):
    with pytest.raises(cm.DataError, match=r"no column 'marker'.*'markers'"):
        STUDY.estimate(pl.from_pandas(cohort).rename({"marker": "markers"}).lazy())
