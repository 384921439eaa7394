"""What an analysis found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from causalmed.options.declaration import Declaration
from causalmed.results.checks import checks_table
from causalmed.results.details import Details
from causalmed.results.measurement import Measurement
from causalmed.results.models import FittedModel
from causalmed.results.plan import CompiledPlan
from causalmed.results.uncertainty import Uncertainty
from causalmed.results.weights import WeightSummary


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Findings:
    """The plain data of a result: all that is shown, and all that is saved."""

    study: Declaration
    """The study that was analysed."""
    options: Mapping[str, Any]
    """The arguments of `estimate` that reproduce it, with the approach, the scale and any seed filled in."""
    table: pd.DataFrame
    """A row for each effect. With several questions, the index also holds what differs between them."""
    means: pd.DataFrame
    """The counterfactual means that the effects compare."""
    models: Mapping[str, FittedModel]
    """The fitted regressions, by name."""
    weights: Mapping[str, WeightSummary]
    """The weights that the approach derived, by name, with their diagnostics."""
    plan: CompiledPlan
    """The regressions, weights and averages that were computed."""
    details: Details
    """What was compared, and how."""
    warnings: tuple[str, ...] = ()
    """What puts the numbers in doubt."""
    notes: tuple[str, ...] = ()
    """What was inferred or chosen for the user."""
    replicates: pd.DataFrame | None = None
    """Each bootstrap or simulation replicate of the table's rows."""
    moderator_curve: pd.DataFrame | None = None
    """The effects and their limits at evenly spaced values of a numeric moderator, which the plot runs through."""
    versions: Mapping[str, str]
    """The versions of Python and of the libraries that were used."""
    checks: pd.DataFrame = field(default_factory=checks_table)
    """A row for each check of each model: `node`, `check`, `p_value`, `shift`, `flagged` and `advice`."""
    check_points: pd.DataFrame | None = None
    """What `plot_checks` draws: the data beside the fit, in groups of rows, for the checks that found the most."""
    measurement: Measurement | None = None
    """The loadings, reliability and fit of each latent node, as a table for a paper; None if there is no such node."""
    #: With several exposures or outcomes, each pair's own result. `details` then speaks of the first.
    _parts: tuple["Findings", ...] = field(default=(), metadata={"saved": True})
    _uncertainty: Uncertainty | None = field(default=None, metadata={"saved": True})

    @property
    def approach(self) -> str:
        """The name of the approach that was used."""
        return self.details.approach

    @property
    def scale(self) -> str:
        """The scale of the effects, such as "additive"."""
        return self.details.scale

    @property
    def identified(self) -> bool:
        """False if the table holds an effect that the graph does not identify."""
        return "identified" not in self.table


def residual_freedom(result: Findings) -> int:
    """The degrees of freedom of one complete table: those of the model with the least."""
    rows = result.details.rows
    return max(min((min(m.rows, rows) - len(m.coefficients) for m in result.models.values()), default=rows - 1), 1)
