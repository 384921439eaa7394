"""The three ways to split the indirect effect among the mediators: the means that each needs, and its rows."""

from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from math import prod

from causalmed.core.arrays import Array
from causalmed.core.settings import refusal
from causalmed.engine.compile.linear_paths import path_means, path_named
from causalmed.engine.compile.plan import Plan, context_of
from causalmed.engine.expressions.quantities import Quantity
from causalmed.engine.fits.predictions import Model, draw_in_order, fit_of
from causalmed.estimands.effects import Effect, Values, contrast, is_additive
from causalmed_graphs.errors import listing
from causalmed_graphs.graph import Graph

#: The mean with every mediator drawn on its own under the active exposure. With [M], M is drawn under the reference.
INDEPENDENT = "y1_independent"
_KEEPING = "With {exposure} kept at {active}, "


def split_means(plan: Plan) -> Mapping[str, Quantity]:
    """The further means that split the indirect effect, for an approach that fits every node's own model.

    Args:
        plan: The approach's plan. Its `split` is "via", "through" or "paths", or None for no split.

    Returns:
        The means by name, to be returned from `compile` with the approach's own.
    """
    if plan.split is None or plan.draw == "marginal":
        return {}
    return {"via": _via_means, "through": _through_means, "paths": path_means}[plan.split](plan)


def _via_means(plan: Plan) -> dict[str, Quantity]:
    """In y1[G], the group G and the later ones follow the active exposure (VanderWeele and Vansteelandt 2014)."""
    if plan.post_confounders:
        return {}
    groups, means = plan.graph.groups, {}
    models = {name: plan.fit(name) for name in (*plan.mediators, plan.outcome) if len(groups) > 1}
    earlier: dict[str, Quantity] = {}
    for before, group in pairwise(groups):  # The first group's mean is y11.
        earlier |= draw_in_order((models[name] for name in groups[before]), {plan.exposure: plan.reference, **earlier})
        later = (models[name] for name in chain(*groups.values()) if name not in earlier)
        drawn = earlier | draw_in_order(later, {plan.exposure: plan.active, **earlier})
        means[f"y1[{group}]"] = plan.average(models[plan.outcome].predict({plan.exposure: plan.active, **drawn}))
    return means


def _through_means(plan: Plan) -> dict[str, Quantity]:
    """Each mediator is drawn alone, under the active exposure but for one (Vansteelandt and Daniel 2017)."""
    marginal = {name: _marginal_model(plan, name) for name in plan.mediators}
    active = {plan.exposure: plan.active}
    post = draw_in_order(map(plan.fit, plan.post_confounders), active)

    def mean(at_reference: str | None) -> Quantity:
        drawn = {
            name: model.draw({plan.exposure: plan.reference if name == at_reference else plan.active})
            for name, model in marginal.items()
        }
        return plan.average(plan.fit(plan.outcome).predict({**active, **post, **drawn}))

    return {INDEPENDENT: mean(None)} | {f"{INDEPENDENT}[{name}]": mean(name) for name in plan.mediators}


def _marginal_model(plan: Plan, name: str) -> Model:
    """A mediator's model given the exposure and the confounders alone."""
    later = {*plan.post_confounders, *plan.mediators}
    own = plan.fit(name)
    if later.isdisjoint(fit_of(own).inputs):
        return own
    # A confounder that acts only through an earlier mediator acts on this one once that mediator is left out.
    causes = set(fit_of(own).inputs)
    for earlier in reversed([*plan.post_confounders, *plan.mediators]):
        if earlier in causes:
            causes |= fit_of(plan.fit(earlier)).inputs
    on = [each for each in (*plan.confounders, plan.exposure) if each in causes]
    model = plan.fit(name, name=f"{name} marginal", on=on, like=[name] if name in plan.formulas else ())
    if kept := sorted(later & fit_of(model).inputs):
        raise refusal(
            f"split='through' models {name!r} without the other mediators and post-exposure confounders, but its "
            f"declaration uses {listing(kept)} outside its formula. Remove that, or give split='via'.",
            "split",
        )
    context_of(plan).covarying.update(dict.fromkeys(fit_of(model).distribution_steps, later))
    return model


def split_effects(graph: Graph, means: Sequence[str], scale: str, *, asked: bool = False) -> list[Effect]:
    """The parts of `tnie` that these means give. One group has a `via` row only if a split was `asked` for."""
    if INDEPENDENT in means:
        return _through_effects([node.name for node in graph.mediators], scale)
    if paths := {mean: path for mean in means if (path := path_named(mean, graph))}:
        return [_path_effect(mean, path, scale) for mean, path in paths.items()]
    steps = ["y11", *(f"y1[{group}]" for group in list(graph.groups)[1:]), "y10"]
    if not set(steps) <= set(means) or not (asked or len(graph.groups) > 1):
        return []
    return [
        contrast(
            *(f"via[{group}]", f"Indirect effect via {group}", first, second, scale, "via"),
            reading=_KEEPING + "the part of the indirect effect that leaves {exposure} through {through} {changes}.",
            titled="Indirect effect via {through}",
            route="indirect",
            part_of="tnie",
            through=members,
        )
        for (group, members), (first, second) in zip(graph.groups.items(), pairwise(steps), strict=True)
    ]


def _through_effects(mediators: Sequence[str], scale: str) -> list[Effect]:
    parts = [
        contrast(
            *(f"through[{name}]", f"Indirect effect through {name}", INDEPENDENT, f"{INDEPENDENT}[{name}]"),
            *(scale, "through"),
            reading=_KEEPING + "shifting the distribution of {through} alone from that under {exposure} = {reference} "
            "to that under {exposure} = {active} {changes}.",
            titled="Indirect effect through {through}",
            route="indirect",
            part_of="tnie",
            through=(name,),
        )
        for name in mediators
    ]

    def rest(rows: Values) -> Array:
        each = [rows[part.name] for part in parts]
        return rows["tnie"] - sum(each) if is_additive(scale) else rows["tnie"] / prod(each)

    remainder = Effect(
        *("through_rest", "Rest of the indirect effect", rest, parts[0].form, "through", ("y11", "y10")),
        reading="What is left of the indirect effect, which comes from how {mediators} act together, {changes}.",
        route="indirect",
        part_of="tnie",
    )
    return [*parts, remainder]


def _path_effect(mean: str, path: tuple[str, ...], scale: str) -> Effect:
    name = " > ".join(path)
    return contrast(
        *(f"path[{name}]", f"Indirect effect along {name}", mean, "y10", scale, "paths"),
        reading=_KEEPING + "the path {path} {changes}.",
        titled="Path {path}",
        route="indirect",
        part_of="tnie",
        through=path,
    )
