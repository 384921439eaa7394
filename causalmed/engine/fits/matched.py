"""The outcome's model in a matched case-control study: conditional logistic regression."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array, Floats, Positions
from causalmed.core.caching import cached_property
from causalmed.core.notices import note
from causalmed.data.clusters import varies_within
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import Specification
from causalmed.models.families.binary import Logistic
from causalmed.models.fitting.conditional import ConditionalEquations
from causalmed.models.fitting.whitening import whiten
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Formula
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words


class ConditionalLogistic(Logistic):
    """A logistic model whose intercept is each matched set's own, and is conditioned away."""

    name = "conditional logistic"


class MatchedFit(Regression):
    """The design keeps an intercept, which only centres the log odds. So the odds are known up to a constant.

    Args:
        spec: The outcome's logistic model.
        sets: The matched set of each row of the sample.
        graph: The study's graph.
    """

    def __init__(self, spec: Specification, sets: Positions, graph: Graph) -> None:
        self._sets = np.unique(sets[spec.table.owners], return_inverse=True)[1]
        columns = spec.table.columns
        sizes, cases = np.bincount(self._sets), np.bincount(self._sets, columns[spec.variable.name])
        self._informative = ((cases > 0) & (cases < sizes))[self._sets]
        _describe_sets(spec.name, sizes, cases)

        def is_matched(name: str) -> bool:
            return not varies_within(columns[name][self._informative], self._sets[self._informative])

        self._matching = [name for name in sorted(spec.formula.variables) if is_matched(name)]
        _describe_matching(spec.name, self._matching, graph)
        terms = spec.formula.where(lambda variables: variables - set(self._matching)).terms
        super().__init__(replace(spec, family=ConditionalLogistic(), formula=Formula(((), *terms))))

    @cached_property
    def design(self) -> Design:
        with np.errstate(all="ignore"):
            return Design(self.spec.formula, self.table, self.spec.offset, self._matching)

    def _equations(self) -> ConditionalEquations:
        x, offset = self.columns()
        set_means = pd.DataFrame(x).groupby(self._sets).transform("mean").to_numpy()
        within = np.where(self._informative[:, None], x - set_means, 0)
        # Centring leaves rounding error where a column is the same throughout every set.
        within[np.abs(within) <= 1e-12 * np.abs(x)] = 0
        within[:, 0] = 1
        z, basis = whiten(within, self.design.names, self.spec.name)
        self._basis = np.vstack([-x[:, 1:].mean(axis=0) @ basis[1:, 1:], basis[1:, 1:]])
        return ConditionalEquations(z[:, 1:].copy(), self.table.columns[self.spec.variable.name], offset, self._sets)

    def parameters(self, solution: Floats) -> Mapping[str, Floats]:
        return {name: value for name, value in super().parameters(solution).items() if name != "Intercept"}

    def library_fit(self) -> object:
        """The same model by statsmodels, which takes no weights."""
        from statsmodels.discrete.conditional_models import ConditionalLogit

        if np.ptp(self.table.weights):
            return None
        (x, offset), kept = self.columns(), self._informative
        model = ConditionalLogit(
            pd.Series(self.table.columns[self.spec.variable.name][kept], name=self.spec.variable.name),
            pd.DataFrame(x[kept, 1:], columns=self.design.names[1:]),
            groups=self._sets[kept],
            **({} if offset is None else {"offset": offset[kept]}),
        )
        return model.fit(method="newton", disp=False)


def _describe_sets(model: str, sizes: Positions, cases: Array) -> None:
    no_case, no_control = int(np.sum(cases == 0)), int(np.sum(cases == sizes))
    if no_case + no_control == len(sizes):
        raise DataError(
            f"No matched set has both a case and a control in the rows of the model {model!r}. Check that the "
            "design's `matched` names the sets, and not the subjects."
        )
    if no_case or no_control:
        controls = " The controls of a set with no case still count in the other models." if no_case else ""
        note(
            f"Of the {len(sizes):,} matched sets, {no_case:,} had no case and {no_control:,} had no control, and so "
            f"have no part in the model {model!r}.{controls}"
        )


def _describe_matching(model: str, matching: list[str], graph: Graph) -> None:
    if later := [name for name in matching if name in graph and graph[name].role != "confounder"]:
        raise DataError(
            f"{listing(later)} is the same throughout every matched set, so the model {model!r} cannot estimate its "
            "effect. A study that was matched on the exposure, or on what follows it, cannot be analysed here."
        )
    if matching:
        note(
            f"The sets are matched on {in_words(matching)}, which the model {model!r} therefore allows for without a "
            "term. Products with other variables are kept."
        )
    else:
        note(
            f"No confounder in the model {model!r} is the same throughout every matched set. Declare the matching "
            "variables as confounders, if they are not, since the mediators' models need them."
        )
