"""Finds the remedies that the evidence calls for, one at a time.

One fault makes many tests speak: a missed curve also looks like a product and a changing variance. So the strongest
is mended, and the model is tested again, until none speaks.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from causalmed.core.progress import counted
from causalmed.diagnostics.balance import balance
from causalmed.diagnostics.clusters import MEANS, SLOPES, differences_between_clusters, varying_slopes
from causalmed.diagnostics.evidence import Evidence, not_done
from causalmed.diagnostics.proportionality import baseline_shape, constant_hazard_effects, proportional_odds
from causalmed.diagnostics.refit import CANNOT_FIT, Refit, WorkingModel, stated_terms
from causalmed.diagnostics.remedies import Remedy, of_family
from causalmed.diagnostics.shapes import chance_of_zero, count_shape, has_shape, residual_shape, residual_spread
from causalmed.diagnostics.terms import CODE, CURVES, EARLIER_VISITS, earlier_visits, missing_terms
from causalmed.models.formulas.terms import Formula
from causalmed.recommend.family_choice import better_families
from causalmed_graphs.nodes import ModelledNode

#: In the order in which their faults are mended, since each takes those before it to be right.
CHECKS: dict[str, Callable[[WorkingModel], list[Evidence]]] = {
    MEANS: differences_between_clusters,
    EARLIER_VISITS: earlier_visits,
    "terms": missing_terms,
    "proportional odds": proportional_odds,
    "baseline hazard": baseline_shape,
    "proportional hazards": constant_hazard_effects,
    SLOPES: varying_slopes,
    "chance of zero": chance_of_zero,
    "variance": residual_spread,
    "distribution": residual_shape,
    "dispersion": count_shape,
}
# Each of these makes the other's test speak, so the stronger goes first.
_RIVALS = ("terms", "proportional hazards")
OF_THE_FAMILY = ("distribution", "dispersion", "zeros")
# After the first rounds, all the terms that still speak are added together.
_SINGLE_ROUNDS, _MOST_ROUNDS, _MOST_MODELS = 3, 7, 8
_MANY_FAULTS = 4
# A large table shows ever finer flaws in the same thing, long after they have ceased to move an effect.
_MOST_REPEATS = 3


class Step(NamedTuple):
    evidence: Evidence
    remedy: Remedy
    #: The model in which it was found.
    model: str


@dataclass
class Path:
    """A refit, the steps that led to it, and the evidence that no remedy was found for."""

    refit: Refit
    steps: list[Step] = field(default_factory=list)
    unremedied: list[Evidence] = field(default_factory=list)

    @property
    def cost(self) -> int:
        return len(self.steps) + 3 * len(self.unremedied)


def examine(model: WorkingModel) -> list[Evidence]:
    """Every check of one model."""
    if model.why_unchecked:
        return [_labelled(not_done(model.node, "form", model.why_unchecked), model)]
    return [evidence for name in CHECKS for evidence in _run(name, model)]


def examine_weights(refit: Refit) -> list[Evidence]:
    return guarded(lambda: balance(refit), refit.exposure, "balance")


def guarded(check: Callable[[], list[Evidence]], node: str, name: str) -> list[Evidence]:
    try:
        return check()
    except CANNOT_FIT as error:
        return [not_done(node, name, str(error))]


def _run(name: str, model: WorkingModel) -> list[Evidence]:
    if name not in model.findings:
        found = guarded(lambda: CHECKS[name](model), model.node, name)
        model.findings[name] = [_labelled(each, model) for each in found]
    return model.findings[name]


def _labelled(evidence: Evidence, model: WorkingModel) -> Evidence:
    """In the names that the user declared. A repeated node's visits share one row, and one chance of a false alarm."""
    graph = model.refit.graph
    visits = max(len(graph.measurements(graph.declared_name(model.node))), 1) if model.role else 1
    is_plain = model.is_nodes_own or evidence.check == CODE
    return replace(
        evidence,
        node=graph.declared_name(evidence.node),
        check=evidence.check if is_plain else f"{evidence.check} in '{model.name}'",
        p_value=float(np.minimum(evidence.p_value * visits, 1)),
        remedies=[remedy.as_declared(graph, model.node) for remedy in evidence.remedies],
        variables=tuple(map(model.refit.node_of, evidence.variables)),
    )


@dataclass(frozen=True)
class Search:
    #: Whether some evidence is strong enough, and to be believed.
    speaks: Callable[[Evidence], bool]
    #: Whether a node may be given another family.
    families: bool = True

    def run(self, start: Refit) -> Path:
        """Remedy the outcome first, since its form decides what matters in the others."""
        whole, done = Path(start), set[str]()
        self._remedy_models(whole, done)
        for evidence in self._speaking(examine_weights(whole.refit))[:1]:
            if (remedy := whole.refit.first_possible(evidence.remedies)) is None:
                whole.unremedied.append(evidence)
            else:
                whole.refit = start.with_only([*whole.refit.remedies, remedy])
                whole.steps.append(Step(evidence, remedy, evidence.node))
                self._remedy_models(whole, done)
        return whole

    def all_at_once(self, start: Refit) -> Path | None:
        """One wide refit with a remedy for every fault, which can show cheaply that many small ones do not matter."""
        steps = []
        for model in start.models.values():
            speaking = self._speaking(examine(model))
            if any(len(each.remedies) != 1 for each in speaking):
                return None
            for evidence in _one_for_each_fault(speaking):
                steps.append(Step(evidence, replace(evidence.remedies[0], start=model.formula), model.name))
        if len(steps) < _MANY_FAULTS or (refit := start.with_more([step.remedy for step in steps])) is None:
            return None
        return Path(refit, steps)

    def _remedy_models(self, whole: Path, done: set[str]) -> None:
        place, first = {name: k for k, name in enumerate(whole.refit.graph.order)}, whole.refit.original.models
        models = list(whole.refit.models.values())
        models.sort(key=lambda each: (not each.is_nodes_own, -place.get(each.node, -1)))
        for model in counted(models, "Finding remedies", even_pace=False):
            if model.name in done or model.why_unchecked:
                continue
            done.add(model.name)
            known = examine(first[model.name]) if model.name in first else None
            if known is not None and model.is_nodes_own and not self._speaking(known):
                continue
            if len({step.model for step in whole.steps}) >= _MOST_MODELS:
                whole.unremedied += self._speaking(known or [])
                continue
            path = self._best_path(whole.refit, model.name)
            whole.refit = path.refit
            whole.steps += path.steps
            whole.unremedied += path.unremedied

    def _best_path(self, refit: Refit, name: str) -> Path:
        """The node's own family with remedies, or another family if that needs no more of them."""
        model = refit.models[name]
        found, best = self._speaking(examine(model)), self._path(refit, name)
        if not (found and self.families and has_shape(model)):
            return best
        of_family = [each for each in found if each.check in OF_THE_FAMILY]
        if best.cost < 2 and not of_family:
            return best
        reason, bar = (of_family or found)[0], best.cost
        for remedy in _family_remedies(model):
            if bar >= 1 and (other := refit.with_more([remedy], name)) is not None:
                path = self._path(other, name)
                path.steps.insert(0, Step(reason, remedy, name))
                if path.cost <= bar:
                    best, bar = path, path.cost - 1
        return best

    def _path(self, refit: Refit, name: str) -> Path:
        path, start, given_up = Path(refit), refit.models[name].formula, set[str]()
        for round_ in range(_MOST_ROUNDS):
            model = path.refit.models[name]
            check, found = self._first_to_speak(model, [check for check in CHECKS if check not in given_up])
            if not found:
                break
            if not any(step.remedy.terms for step in path.steps):
                start = model.formula  # More lags give it other terms to start from.
            chosen = found[:1]
            if check == "terms" and round_ >= _SINGLE_ROUNDS:  # Codes come first, since a category can have no curve.
                chosen = _one_for_each_fault([each for each in found if each.check == CODE] or found)
            if not self._advance(path, name, check, chosen, start):
                given_up.add(check)
                path.unremedied += chosen
            elif check != "terms" and [s.evidence.fault for s in path.steps].count(chosen[0].fault) >= _MOST_REPEATS:
                given_up.add(check)
        else:
            # The rounds ran out, so nothing says that the faults which were not reached would go away.
            reached = {each.check for each in (*(step.evidence for step in path.steps), *path.unremedied)}
            left = self._speaking(examine(path.refit.models[name]))
            path.unremedied += [each for each in left if each.check not in reached]
        return path

    def _first_to_speak(self, model: WorkingModel, checks: Sequence[str]) -> tuple[str, list[Evidence]]:
        first = next((check for check in checks if self._speaking(_run(check, model))), None)
        if first is None:
            return "", []
        rivals = [check for check in checks if check in _RIVALS] if first in _RIVALS else [first]
        found = {check: speaking for check in rivals if (speaking := self._speaking(_run(check, model)))}
        return max(found.items(), key=lambda pair: pair[1][0].strength)

    def _advance(self, path: Path, name: str, check: str, chosen: Sequence[Evidence], start: Formula) -> bool:
        """Make the first remedy that can be fitted. One of several families must also silence the check."""
        for remedies in zip(*(each.remedies for each in chosen), strict=True):
            started = [replace(remedy, start=start) for remedy in remedies]
            if (refit := path.refit.with_more(started, name)) is None:
                continue
            is_a_family = list(remedies[0].fields) == ["family"] and not remedies[0].change_at
            if not (is_a_family and len(chosen[0].remedies) > 1 and self._speaking(_run(check, refit.models[name]))):
                path.refit = refit
                path.steps += [Step(each, remedy, name) for each, remedy in zip(chosen, started, strict=True)]
                return True
        return False

    def _speaking(self, found: Sequence[Evidence]) -> list[Evidence]:
        speaking = (each for each in found if not each.harmless and self.speaks(each))
        return sorted(speaking, key=lambda each: -each.strength)


def _one_for_each_fault(found: Sequence[Evidence]) -> list[Evidence]:
    strongest: dict[str, Evidence] = {}
    for evidence in found:
        strongest.setdefault(evidence.fault, evidence)
    # Curves come last, so that a spline can take its line's place in the new products.
    return sorted(strongest.values(), key=lambda each: each.check.startswith(CURVES))


def _family_remedies(model: WorkingModel) -> Iterator[Remedy]:
    node, fit = model.refit.graph[model.node], max(model.fits, key=lambda each: each.table.size)
    assert isinstance(node, ModelledNode)
    better = better_families(node, fit.table, stated_terms(fit), fit.spec.offset)
    if model.role == "outcome":
        # Another kind of outcome would change what the effects measure.
        better = [each for each in better if each.family.kind == fit.family.kind]
    return (of_family(model.refit.graph, model.node, each.fields) for each in better[:2])
