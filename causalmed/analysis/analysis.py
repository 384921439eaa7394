"""Findings together with what they were computed from, so that the analysis can be varied and run again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation
from causalmed.results.description import Description
from causalmed.results.findings import Findings, RatioInputs


class Whole(NamedTuple):
    """What gave the imputation models that several exposures or outcomes shared."""

    study: Declaration
    formulas: Mapping[str, str]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Findings):
    #: What `estimate` was given (only the columns that it used), and its compilation. A saved result has neither.
    _data: pd.DataFrame | list[pd.DataFrame] | None = None
    _compilation: Compilation | None = None
    #: In the result of one pair among several, the whole study, if they shared its imputations.
    _imputed_with: Whole | None = None
    #: After imputation, a root of what that adds to the covariance of the table's rows, with a row for each table.
    _between_tables: Floats | None = None
    # What a saved result keeps in their place, for its E-values and its Table 1.
    _ratio_inputs: RatioInputs | None = field(default=None, metadata={"saved": True})
    _description: Description | None = field(default=None, metadata={"saved": True})

    def __post_init__(self) -> None:
        """The parts are told of the whole study here, so that those of a loaded result are too."""
        if self._parts and (options := Options.of(self.options)).impute:
            for part in self._parts:
                object.__setattr__(part, "_imputed_with", Whole(self.study, options.formulas))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_compilation": None}


def kept_data(analysis: Analysis) -> pd.DataFrame | list[pd.DataFrame] | None:
    """The columns that were analysed, as they were given; None for a result that was loaded from a file."""
    return analysis._data


def kept_description(analysis: Analysis) -> Description | None:
    """The Table 1 that a result was saved with."""
    return analysis._description
