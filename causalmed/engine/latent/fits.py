"""Chooses how to fit a model that holds latent nodes, and gives those nodes the models that this needs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from causalmed.data.sample import Sample
from causalmed.engine.expressions.quantities import Quantity
from causalmed.engine.fits.formulas import joined, with_terms
from causalmed.engine.fits.periods import plain_fit
from causalmed.engine.fits.predictions import Draw, Prediction
from causalmed.engine.fits.regression import Fit
from causalmed.engine.fits.specification import Specification
from causalmed.engine.fits.targets import Mean
from causalmed.engine.latent.corrected import CorrectedFit, can_correct
from causalmed.engine.latent.measuring import Measuring
from causalmed.engine.latent.posterior import Posterior
from causalmed.models.families.catalogue import family_named
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed_graphs.errors import OptionError, listing


class LatentFits:
    """The measurement models of one analysis, and the fits that rest on them."""

    def __init__(self, sample: Sample) -> None:
        #: In causal order.
        self.measuring = {name: Measuring(name, scale, sample.table) for name, scale in sample.latent.items()}
        self._fits: dict[tuple[str, frozenset[object], Table], Fit] = {}
        #: The formula of each latent node's own model, on each table.
        self._declared: dict[tuple[str, Table], Formula] = {}
        self._confounders: dict[Table, dict[str, Quantity]] = {}

    def held_by(self, spec: Specification) -> dict[str, Measuring]:
        names = {spec.variable.name, *spec.inputs}
        return {name: step for name, step in self.measuring.items() if name in names}

    def fit(self, spec: Specification) -> Fit:
        latent, name = self.held_by(spec), spec.variable.name
        _check(spec, latent)
        self._declared.setdefault((name, spec.table), spec.formula)
        fit: Fit
        if can_correct(spec, latent):
            fit = CorrectedFit(spec, latent)
        else:
            posterior = Posterior(spec, latent, self._own_models(spec, [each for each in latent if each != name]))
            fit = plain_fit(replace(spec, table=posterior.table, weights=posterior))
        if name in latent:
            self._fits.setdefault((name, frozenset(spec.formula.terms), spec.table), fit)
        return fit

    def _normal_model(self, name: str, formula: Formula, table: Table) -> Fit:
        spec = Specification(name, table.variables[name], family_named("linear"), formula, table)
        return self._fits.get((name, frozenset(formula.terms), table)) or self.fit(spec)

    def _own_models(self, spec: Specification, latent: Sequence[str]) -> list[Fit]:
        """The distribution of a model's latent terms given its observed ones, a node at a time.

        A mediator's is its declared model. One that comes before an observed term, as a confounder comes before the
        exposure, is regressed on that too.
        """
        whole = joined(Formula.of(()), *spec.formulas)
        observed = whole.where(set(latent).isdisjoint)
        absent = sorted(whole.variables - observed.variables - set(latent))
        models = []
        for position, name in enumerate(latent):
            formula = observed.plus([*absent, *latent[:position]])
            declared = self._declared.get((name, spec.table), formula)
            models.append(self._normal_model(name, with_terms(formula, declared.terms, spec.table), spec.table))
        return models

    def confounders(self, table: Table, names: Sequence[str], *, at_means: bool) -> Mapping[str, Quantity]:
        """The latent ones among these confounders, each as a draw from its distribution given the others."""
        if table not in self._confounders:
            drawn = self._confounders[table] = {}
            observed = [name for name in names if name not in self.measuring]
            for name in (name for name in self.measuring if name in names):
                fit = self._normal_model(name, Formula.of([*observed, *drawn]), table)
                drawn[name] = Prediction(fit, drawn, Mean(fit.family)) if at_means else Draw(fit, drawn)
        return self._confounders[table]


def _check(spec: Specification, latent: Collection[str]) -> None:
    family = spec.family
    faults = {
        "`random` terms. Remove them: the design's cluster alone gives cluster-robust errors": spec.random is not None,
        "`changes_at`. Leave that out": bool(spec.changes),
        "a learner. Give it a family": family.estimator is not None,
        "residuals='observed'. Leave that out": family.observed_residuals,
        f"the family {family}, which has no likelihood to weigh latent values by. Use another": family.robust,
        "weights or imputed values. Use the approach 'regression' or 'gformula'": spec.weights or spec.response,
    }
    for fault in (fault for fault, found in faults.items() if found):
        raise OptionError(f"The model {spec.name!r} holds the latent {listing(latent)}, so it cannot have {fault}.")
