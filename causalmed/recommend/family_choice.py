"""Which families a node's values allow, and which of them fit better than its own."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, effective_size
from causalmed.core.notices import collecting
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import Specification
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import family_of
from causalmed.models.formulas.terms import Factor, Formula
from causalmed.models.table import Table
from causalmed_graphs.errors import CausalMedError
from causalmed_graphs.nodes import ModelledNode, Outcome

_MOST_ROWS, _LARGEST_COUNT = 5000, 1000
# A measurement that is exactly 0 in this share of the rows, and in this many, has no density there.
_PILE_SHARE, _PILE_ROWS = 0.02, 5
# On the scale of Schwarz's criterion, strong evidence (Kass and Raftery 1995).
_CLEARLY_BETTER = 6
_RESET: Mapping[str, object] = {"variance": None, "zero": None, "trials": None, "residuals": "normal"}


class Alternative(NamedTuple):
    #: The node's fields that change.
    fields: Mapping[str, object]
    family: Family
    #: How much lower Schwarz's criterion is. It is infinite if the node's own family cannot give its values.
    gain: float


def better_families(node: ModelledNode, table: Table, formula: Formula, offset: Factor | None) -> list[Alternative]:
    """The families that fit the node clearly better than its own with these terms, the best first."""
    own = table.variables[node.name].family
    if own is None or own.kind not in ("continuous", "count") or own.known or node.random:
        return []
    values, table = table.columns[node.name], table.thinned(_MOST_ROWS)
    present = _criterion(own, node.name, table, formula, offset)
    if piles_up(values) and not is_count(values) and not own.submodels and own.link != "logit":
        present = np.inf
    found = []
    for fields in _possible(node, values, formula):
        with suppress(CausalMedError):
            family = family_of(node.replace(**{**_RESET, **fields}))
            assert family is not None
            if (family.name, family.submodels) == (own.name, own.submodels) or (offset and family.link != own.link):
                continue
            criterion = _criterion(family, node.name, table, formula, offset)
            if present - criterion > _CLEARLY_BETTER or (family.robust and present == np.inf):
                changed = {key: value for key, value in _RESET.items() if getattr(node, key) != value}
                # A quasi-likelihood has no distribution of its own, so it must be clearly the best to come first.
                handicap = _CLEARLY_BETTER if family.kind == "count" and family.dispersion_name else 0
                found.append((criterion + handicap, Alternative({**changed, **fields}, family, present - criterion)))
    return [alternative for _, alternative in sorted(found, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))]


def is_count(values: Floats) -> bool:
    return bool(values.min() >= 0 and values.max() <= _LARGEST_COUNT and not (values % 1).any())


def piles_up(values: Floats) -> bool:
    """Whether the values are positive but for a pile of zeros."""
    return bool(values.min() == 0 and np.count_nonzero(values == 0) >= max(_PILE_ROWS, _PILE_SHARE * len(values)))


def _possible(node: ModelledNode, values: Floats, formula: Formula) -> Iterator[Mapping[str, object]]:
    if is_count(values):
        names = ["poisson", "negbin", "quasipoisson", *(["zip", "zinb"] if values.min() == 0 else [])]
        yield from ({"family": name} for name in names)
        if not isinstance(node, Outcome) and values.var() < values.mean():
            yield {"family": "binomial", "trials": int(values.max())}
        if values.min() == 0:
            return
    if values.min() >= 0 and values.max() <= 1:
        yield {"family": "fractional"}
        if values.max() == 1:
            return
    if piles_up(values):
        yield from ({"family": name, "zero": str(formula)} for name in ("lognormal", "gamma"))
    elif values.min() > 0:
        yield from ({"family": name} for name in ("linear", "lognormal", "gamma"))


def _criterion(family: Family, name: str, table: Table, formula: Formula, offset: Factor | None) -> float:
    """Schwarz's criterion; NaN if the family cannot be fitted or has no density for some row."""
    fit = Regression(Specification(name, table.variables[name], family, formula, table, offset))
    try:
        with collecting(repeat=False), np.errstate(all="ignore"):
            density = family.log_density(table.columns[name][None], fit.fitted_distribution())
    except (CausalMedError, NotImplementedError):
        return np.nan
    parameters = fit.estimate.shape[1] + (family.dispersion_name is not None)
    # Uneven weights leave less information than the rows would have.
    size = effective_size(table.weights)
    return float(parameters * np.log(size) - 2 * size * np.average(density[0], weights=table.weights))
