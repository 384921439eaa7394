"""A pile of values at a column's least: a detection limit, or true zeros. No data can say which."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.diagnostics.refit import CANNOT_FIT, Refit
from causalmed.diagnostics.remedies import Remedy, of_family
from causalmed.engine.fits.formulas import node_formula
from causalmed.engine.fits.specification import rows_with
from causalmed.recommend.family_choice import better_families
from causalmed_graphs.nodes import ModelledNode

CHECK = "pile at the least value"
_FEWEST_ROWS, _LEAST_SHARE, _FEWEST_VALUES = 10, 0.02, 20
# A pile has this many times the rows of each of the values just above it, so rounding does not make one.
_HEIGHT, _NEIGHBOURS = 5, 5


class Pile(NamedTuple):
    node: str
    value: float
    share: float
    #: The chance of so many more rows than the value above has, were the two as likely.
    p_value: float


def piles(refit: Refit) -> list[Pile]:
    """Of a repeated node, only the largest."""
    found = []
    for name in (name for name in refit.graph.order if _may_pile(refit, name)):
        column = refit.sample.table.columns[name]
        least = np.nanmin(column)
        if np.count_nonzero(column == least) < max(_FEWEST_ROWS, _LEAST_SHARE * len(column)):
            continue
        counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
        if len(counts) >= _FEWEST_VALUES and counts[0] >= _HEIGHT * counts[1 : 1 + _NEIGHBOURS].max():
            p_value = special.bdtr(counts[1], counts[0] + counts[1], 0.5)
            found.append(Pile(name, float(least), float(counts[0] / counts.sum()), float(p_value)))
    by_size = sorted(found, key=lambda pile: pile.share)
    return list({refit.graph.declared_name(pile.node): pile for pile in by_size}.values())


def as_true_values(pile: Pile, refit: Refit) -> Remedy | None:
    """The declaration that takes the pile at its word: a two-part family for zeros, or else the observed residuals."""
    node, sample = refit.graph[pile.node], refit.sample
    if node.role == "exposure" or not isinstance(node, ModelledNode):
        return None
    formula = node_formula(refit.graph, pile.node, refit.options.formulas)
    table = rows_with(sample.table, {pile.node, *formula.variables})
    better = better_families(node, table, formula, sample.offsets.get(pile.node))
    for fields in (*(each.fields for each in better if "zero" in each.family.submodels), {"residuals": "observed"}):
        with suppress(*CANNOT_FIT):
            refit.with_only([remedy := of_family(refit.graph, pile.node, fields)])
            return remedy
    return None


def _may_pile(refit: Refit, name: str) -> bool:
    """Whether it is a measurement whose declaration does not allow for a pile."""
    node, variable = refit.graph[name], refit.sample.table.variables[name]
    if variable.levels is not None or name in refit.sample.latent or getattr(node, "detection_limit", None) is not None:
        return False
    if (family := variable.family) is None:
        return True
    allows = "zero" in family.submodels or family.observed_residuals or family.link == "logit"
    return family.kind == "continuous" and family.estimator is None and not allows
