"""What each sensitivity analysis cannot take. All else that a result may have, it honours."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from causalmed.analysis.analysis import Analysis
from causalmed.data.items import latent_nodes
from causalmed_graphs.errors import OptionError

Method: TypeAlias = Literal[
    "omitted_confounder", "bounding_factors", "error_correlation", "measurement_error", "independence_tests"
]


class Obstacle(NamedTuple):
    words: str
    present: Callable[[Analysis], object]
    methods: tuple[Method, ...]
    remedy: str


def _has_rule_for_categories(result: Analysis) -> bool:
    return bool(result.details.rules) and result.details.families.get(result.study.graph.exposure.name) == "multinomial"


_ROUGHLY, _INSTEAD = "Use e_values() as a rough guide", "Use omitted_confounder() or e_values()"
_OF_NATURAL_EFFECTS: tuple[Method, ...] = ("bounding_factors", "error_correlation")
_OBSTACLES = (
    Obstacle(
        "a study with visits",
        lambda result: result.study.graph.repeated,
        ("omitted_confounder", *_OF_NATURAL_EFFECTS),
        _ROUGHLY,
    ),
    Obstacle(
        "a mediator that is an event time",
        lambda result: any(node.event for node in result.study.graph.mediators),
        ("omitted_confounder",),
        _ROUGHLY,
    ),
    Obstacle(
        "a study with no mediator", lambda result: not result.study.graph.mediators, _OF_NATURAL_EFFECTS, _INSTEAD
    ),
    Obstacle("a rule for unordered categories", _has_rule_for_categories, ("omitted_confounder",), _ROUGHLY),
    Obstacle("a rule", lambda result: result.details.rules, _OF_NATURAL_EFFECTS, _INSTEAD),
    Obstacle("`variation`", lambda result: result.details.variation, ("error_correlation",), _INSTEAD),
    Obstacle("dropout", lambda result: result.details.missing_method == "dropout", ("error_correlation",), _INSTEAD),
    Obstacle(
        "a `population` table, which lacks the confounder",
        lambda result: result.details.population == "table",
        ("omitted_confounder",),
        "Estimate in the sample, or use e_values()",
    ),
    Obstacle(
        "crossed clusters",
        lambda result: result.details.cluster_counts and not result.details.outer_cluster,
        ("measurement_error",),
        "Estimate with one cluster column",
    ),
    Obstacle(
        "latent nodes in a matrix of moments",
        lambda result: result.details.from_moments and latent_nodes(result.study.graph),
        ("omitted_confounder", "error_correlation", "measurement_error"),
        "Analyse the rows, or use e_values()",
    ),
    Obstacle("a latent node", lambda result: latent_nodes(result.study.graph), ("error_correlation",), _INSTEAD),
    Obstacle(
        "a latent node",
        lambda result: latent_nodes(result.study.graph),
        ("independence_tests",),
        "Declare the arrows in doubt, and read their coefficients in result.models",
    ),
)


def refuse_unsupported(result: Analysis, method: Method) -> None:
    for obstacle in _OBSTACLES:
        if method in obstacle.methods and obstacle.present(result):
            raise OptionError(f"{method}() cannot take {obstacle.words}. {obstacle.remedy}.")
