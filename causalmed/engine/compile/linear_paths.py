"""The effect along each path of linear models, which is the product of the coefficients along it.

Start every post-exposure confounder and mediator at its mean under the reference exposure. Let the active exposure
move the path's first node, that node move the next, and the last one move the outcome. No coefficient is read off a
model, so categories, splines in the exposure and a moderator's products all count as they should.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from typing import NoReturn, TypeVar

from causalmed.core.settings import refusal
from causalmed.engine.compile.plan import Plan, context_of
from causalmed.engine.expressions.quantities import Quantity, Value
from causalmed.engine.fits.predictions import fit_of
from causalmed.engine.fits.regression import Fit
from causalmed.models.formulas.terms import Factor, Formula
from causalmed_graphs.graph import Graph

Number = TypeVar("Number")

_MOST_PATHS = 255
_PREFIX = "y1_path["


def path_means(plan: Plan) -> dict[str, Quantity]:
    """For each path, y10 with the exposure's effect along that path alone added to it."""
    models = {name: plan.fit(name) for name in (*plan.post_confounders, *plan.mediators, plan.outcome)}
    _check_linear(plan, [fit_of(model) for model in models.values()])
    inputs = {name: fit_of(model).inputs for name, model in models.items()}

    def predict(name: str, given: Mapping[str, Value]) -> Value:
        return models[name].predict(given)

    contrast: tuple[Value, Value] = plan.contrast
    settings = along_paths(plan.graph, inputs, contrast, predict)
    return {mean: plan.average(models[plan.outcome].predict(given)) for mean, given in settings.items()}


def along_paths(
    graph: Graph,
    inputs: Mapping[str, Set[str]],
    contrast: tuple[Number, Number],
    value_of: Callable[[str, Mapping[str, Number]], Number],
) -> dict[str, dict[str, Number]]:
    """By the name of each path's mean, the values that the outcome sees.

    `inputs` has the variables in each node's model, and `value_of` gives a node's value from theirs.
    """
    exposure, post = graph.exposure.name, [node.name for node in graph.post_confounders]
    reference, active = ({exposure: value} for value in contrast)

    def values_of(names: Iterable[str], given: Mapping[str, Number]) -> dict[str, Number]:
        found = dict(given)
        for name in names:
            found[name] = value_of(name, found)
        return found

    # A group's later members are modelled given its earlier ones, which is no path: the whole group moves at once.
    steps = [*((name,) for name in post), *graph.groups.values()]
    up_to = {name: step[: index + 1] for step in steps for index, name in enumerate(step)}
    causes: dict[str, set[str]] = {}
    for name, members in up_to.items():
        inherited = (causes[each] for each in members[:-1] if each in inputs[name])
        causes[name] = set(inputs[name]).union(*inherited) - set(members)

    start = values_of(up_to, reference)
    unmoved = start | values_of(post, active)
    settings = {}
    for path in _chains(exposure, causes):
        if path[-1] not in post and path[-1] in inputs[graph.outcome.name]:
            moved = active
            for name in path:
                moved = {name: values_of(up_to[name], start | moved)[name]}
            settings[f"{_PREFIX}{' > '.join(path)}]"] = unmoved | moved
    return settings


def path_named(mean: str, graph: Graph) -> tuple[str, ...]:
    """The nodes on the path that a mean is for; none if it is another mean."""
    if not mean.startswith(_PREFIX):
        return ()
    # A name may itself hold " > ", so the pieces are joined until they make one.
    path, pieces = [], []
    for piece in mean[len(_PREFIX) : -1].split(" > "):
        pieces.append(piece)
        if (name := " > ".join(pieces)) in graph:
            path.append(name)
            pieces = []
    return tuple(path)


def _chains(exposure: str, causes: Mapping[str, set[str]]) -> list[tuple[str, ...]]:
    """Every chain of nodes from the exposure, the shortest first."""
    chains: list[tuple[str, ...]] = [(name,) for name in causes if exposure in causes[name]]
    for chain in chains:
        chains += [(*chain, name) for name in causes if chain[-1] in causes[name]]
        if len(chains) > _MOST_PATHS:
            _refuse(f"at most {_MOST_PATHS} paths, and this study has more", "Put mediators in groups")
    return chains


def _check_linear(plan: Plan, fits: Sequence[Fit]) -> None:
    for fit in fits:
        name = fit.spec.variable.name
        if fit.family.name != "linear":
            _refuse(f"linear models, but {name!r} is {fit.family}", "Make it 'linear'")
        for term in _curves_and_products(plan, fit):
            _refuse(f"one coefficient for each arrow, but the model of {name!r} has {term}", "Remove that term")
    if plan.scale != "additive":
        _refuse(f"differences, which add up, and not the {plan.scale} scale", "Give scale='additive'")


def _curves_and_products(plan: Plan, fit: Fit) -> Iterator[str]:
    """The terms that make the slope of a node on a path depend on something that is not held fixed."""
    options, on_paths = context_of(plan).options, {*plan.post_confounders, *plan.mediators}
    held = {*options.fixed, options.moderator_name}
    if fit.spec.variable.name == plan.outcome:
        held.add(plan.exposure)
    for term in fit.spec.formula.terms:
        moving = [factor for factor in term if not factor.variables <= held]
        is_slope = len(moving) == 1 and moving[0] == Factor(moving[0].text)
        if on_paths & Formula((term,)).variables and not is_slope:
            yield f"the term {':'.join(map(str, term))}"
    if fit.spec.random is not None:
        yield from (f"a random slope on {name}" for name in sorted(on_paths & fit.spec.random.variables))
    if fit.spec.offset is not None and on_paths & fit.spec.offset.variables:
        yield f"the offset {fit.spec.offset}"


def _refuse(need: str, remedy: str) -> NoReturn:
    raise refusal(f"split='paths' needs {need}. {remedy}, or give split='through', which takes any model.", "split")
