"""What is known of an analysis before an approach is chosen."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalmed.core.caching import cached_property
from causalmed.core.notices import collecting
from causalmed.data.items import latent_nodes
from causalmed.data.sample import Sample, events
from causalmed.engine.fits.random_terms import fitted_jointly
from causalmed.engine.fits.specification import rows_with
from causalmed.models.families.base import Family, Kind
from causalmed.models.families.catalogue import family_of
from causalmed.models.formulas.terms import Formula
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed.recommend.compatibility import FEATURES, TRAITS
from causalmed.recommend.positivity import level_chances
from causalmed_graphs.errors import CausalMedError, FitError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node, rules_of
from causalmed_graphs.verdict import in_words

_NUMERIC, _DISCRETE = ("continuous", "count"), ("binary", "categorical")


@dataclass(frozen=True, eq=False)
class Situation:
    """The study and the options, and what the data show if there are any. What is not known is None."""

    graph: Graph
    """The study's nodes and arrows."""
    design: Design
    """How the rows were sampled."""
    options: Options
    """The arguments of `estimate`."""
    _sample: Sample | None = None

    def family(self, name: str) -> Family | None:
        """A node's family, declared or inferred.

        Args:
            name: A node's name.

        Returns:
            The family, or None if it is not yet known.
        """
        if self._sample is not None and name in self._sample.table.variables:
            return self._sample.table.variables[name].family
        return family_of(self.graph[name])

    def kind(self, name: str) -> Kind | None:
        """One of continuous, count, binary, categorical and survival.

        Args:
            name: A node's name.

        Returns:
            The kind, or None if the family is not yet known.
        """
        if getattr(self.graph[name], "event", None):
            return "survival"
        return None if (family := self.family(name)) is None else family.kind

    def learner(self, name: str) -> Any:
        """The scikit-learn estimator that is a node's family, if one is.

        Args:
            name: A node's name.

        Returns:
            The estimator, or None.
        """
        return None if (family := self.family(name)) is None else family.estimator

    @property
    def rows(self) -> int | None:
        """How many rows there are; None without data."""
        return None if self._sample is None else self._sample.table.size

    @cached_property
    def events(self) -> int | None:
        """How many rows have the outcome, if it is an event."""
        had = None if self._sample is None else events(self.graph, self._sample.table)
        return None if had is None else int(had.sum())

    @cached_property
    def event_share(self) -> float | None:
        """The share of the population that has the outcome, if it is an event and the design shows that."""
        if self._sample is None or self.design.rare_case_control:
            return None
        had = events(self.graph, self._sample.table)
        return None if had is None else float(np.average(had.astype(float), weights=self._sample.table.weights))

    @cached_property
    def overlap(self) -> float | None:
        """The share of the sample's information that is left after weighting by the exposure's probability.

        It is 0 if the confounders rule out one of the exposure's levels in more than a few rows.
        """
        name = self.graph.exposure.name
        if self._sample is None or (family := self.family(name)) is None or self.kind(name) not in _DISCRETE:
            return None
        table, formula = rows_with(self._sample.table, [name]).thinned(20_000), Formula.of(self.graph.regressors(name))
        try:
            with collecting(repeat=False), np.errstate(all="ignore"):
                # A learner's fit to its own rows would show its overfitting, not the overlap.
                chances = level_chances(name, formula, table, table, family if family.estimator is None else None)
        except FitError:
            return 0.0
        except (CausalMedError, NotImplementedError):
            return None
        level, weights = table.columns[name].astype(np.intp), table.weights / table.weights.sum()
        relative = chances / np.bincount(level, weights, len(chances))[:, None]
        # Where a level never occurs there are no rows to get large weights, so the weights alone would hide it.
        if weights @ (relative.min(axis=0) < 0.01) > 0.03:
            return 0.0
        return float(1 / (weights @ relative[level, np.arange(table.size)] ** -2.0))

    @cached_property
    def features(self) -> Mapping[str, str]:
        """Those of the features that this analysis has, each in words that name its nodes."""
        return dict(self._features())

    def _features(self) -> Iterator[tuple[str, str]]:
        graph, options = self.graph, self.options
        modelled, drawn = [graph[name] for name in graph.order], (*graph.post_confounders, *graph.mediators)
        learners = [n for n in modelled if self.learner(n.name) is not None]
        only_mediators_repeat = {node.role for node in graph.repeated} == {"mediator"}
        nodes: dict[str, Iterable[Node]] = {
            "post_confounders": graph.post_confounders,
            "continuous_exposure": [n for n in [graph.exposure] if self.kind(n.name) in _NUMERIC],
            "continuous_mediators": [n for n in graph.mediators if self.kind(n.name) in _NUMERIC],
            "several_mediators": graph.mediators if len(graph.declared.mediators) > 1 else (),
            "survival": [n for n in [graph.outcome] if n.event],
            "event_mediator": [n for n in graph.mediators if n.event],
            # Without a timeline, a repeated mediator is one node.
            "repeated_mediator": graph.repeated if only_mediators_repeat else (),
            "visits": () if only_mediators_repeat else graph.declared.repeated,
            "rules": [n for n in graph.declared.nodes if rules_of(n)],
            "competing_event": [n for n in [graph.competing_event] if n],
            "random": [n for n in modelled if getattr(n, "random", ())],
            "latent": latent_nodes(graph),
            "learners": learners,
            "regressor_mediators": [n for n in drawn if n in learners and self.kind(n.name) == "continuous"],
        }
        for feature, having in nodes.items():
            if names := dict.fromkeys(graph.declared_name(node.name) for node in having):
                yield feature, f"{FEATURES[feature]} ({in_words(names)})"
        asked = {
            "horizon": options.horizon is not None,
            "at": options.at is not None,
            "moderator": options.moderator is not None,
            "split": options.split is not None,
            "disparity": options.estimand == "disparity",
            "rare": options.rare,
            "rare_case_control": self.design.rare_case_control,
            "matched": self.design.matched is not None,
            "conditional_draw": options.draw == "conditional",
            "marginal_draw": options.draw == "marginal",
            "history_draw": options.draw == "history",
            "no_mediator": not graph.mediators,
            "population": options.population is not None,
            "variation": options.variation is not None,
            "dropout": options.missing == "dropout",
            "truncate": options.truncate is not None,
            "learners_at_mean": options.at == "mean" and bool(learners),
        }
        yield from ((feature, FEATURES[feature]) for feature, wanted in asked.items() if wanted)


def traits_of(situation: Situation) -> dict[str, str]:
    """Those of the `TRAITS` that this analysis has, in words."""
    graph, options = situation.graph, situation.options
    has_mixed_models = "random" in situation.features and not graph.repeated
    has = {
        "case_control": situation.design.by_outcome,
        "other_table": isinstance(options.population, dict),
        "between": options.variation == "between",
        "paths": options.split == "paths",
        "covarying_slopes": has_mixed_models and bool(fitted_jointly(graph, situation.family)),
        "entry": graph.outcome.entry is not None,
        "restricted_mean": options.measure in ("rmst", "time_lost"),
        "event_over_visits": bool(graph.declared.repeated) and graph.outcome.event is not None,
    }
    return {trait: TRAITS[trait] for trait in TRAITS if has[trait]}


def sample_of(situation: Situation) -> Sample | None:
    """The coded data, which approaches do not see; None if there are none."""
    return situation._sample
