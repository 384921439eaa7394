"""Whether a rule takes people to values that their like never had."""

from collections.abc import Sequence

import numpy as np

from causalmed.core.arrays import Floats, Mask
from causalmed.core.notices import collecting, warn
from causalmed.engine.compile.context import Context
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import Specification, rows_with
from causalmed.estimands.questions import Question
from causalmed.estimands.regimes import Regime
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import family_named
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed_graphs.errors import CausalMedError, DataError

# A category is out of reach under this chance. A rule is in doubt if it takes more than this share out of reach.
_LEAST_CHANCE, _MOST_OUT_OF_REACH = 0.01, 0.05
_MOST_ROWS = 20_000


def warn_of_unseen_values(context: Context, questions: Sequence[Question]) -> None:
    """Each rule is applied to the histories that were observed."""
    worlds = [settings for each in questions for settings in (*(world.settings for world in each.exposed), each.held)]
    regimes = dict.fromkeys(each for settings in worlds for each in settings.values() if isinstance(each, Regime))
    worst: dict[tuple[str, str], float] = {}
    for regime in (each for each in regimes if not each.is_natural):
        key = regime.rule.text, context.graph.declared_name(regime.node)
        worst[key] = max(worst.get(key, 0), _share_out_of_reach(context, regime))
    for (text, name), share in worst.items():
        if share > _MOST_OUT_OF_REACH:
            warn(
                f"The rule {text!r} takes {share:.0%} of the rows to a value of {name!r} that people like them never "
                "had, so the effects rest on extrapolation. Make the rule gentler, or bound it with minimum() or "
                "maximum()."
            )


def _share_out_of_reach(context: Context, regime: Regime) -> float:
    name = regime.node
    table = rows_with(context.sample.table, [name]).thinned(_MOST_ROWS)
    wanted = np.broadcast_to(regime(*(table.columns[each] for each in regime.inputs)), table.size)
    if undefined := np.count_nonzero(~np.isfinite(wanted)):
        raise DataError(
            f"The rule {regime.rule.text!r} is undefined in {undefined:,} of the rows. Write one that gives every row "
            "a number, with maximum() if need be."
        )
    formula = Formula.of(context.graph.regressors(name)).without(context.constants(None))
    try:
        with collecting(repeat=False):
            unseen = _unseen(table, name, formula, wanted)
    except CausalMedError:
        return 0.0  # The node's history all but decides it, which the check of overlap reports.
    return float(np.average(unseen & (wanted != table.columns[name]), weights=table.weights))


def _unseen(table: Table, name: str, formula: Formula, wanted: Floats) -> Mask:
    variable, observed = table.variables[name], table.columns[name]
    if variable.levels:
        return level_chances(name, formula, table, table)[wanted.astype(np.intp), np.arange(table.size)] < _LEAST_CHANCE
    mean = Regression(Specification(name, variable, family_named("linear"), formula, table)).fitted()[0][0]
    low, high = np.quantile(observed - mean, [0.001, 0.999])
    departure = wanted - mean
    return np.asarray((departure < low) | (departure > high) | (wanted < observed.min()) | (wanted > observed.max()))


def level_chances(name: str, formula: Formula, fitted: Table, table: Table, family: Family | None = None) -> Floats:
    """Each row's chance of each level of a node, (levels, rows), from a plain model of the `fitted` rows."""
    family = family or family_named("multinomial")
    fit = Regression(Specification(name, table.variables[name], family, formula, fitted))
    chances = np.vstack(family.probabilities(fit.fitted(table)))
    return np.broadcast_to(chances, (len(chances), table.size))
