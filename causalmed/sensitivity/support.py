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


_OBSTACLES = (
    Obstacle(
        "a mediator that has an event history",
        lambda result: any(node.event or node.visits for node in result.study.graph.mediators),
        ("omitted_confounder",),
        "Use e_values() as a rough guide",
    ),
    Obstacle(
        "latent nodes in a matrix of moments",
        lambda result: result.details.from_moments and latent_nodes(result.study.graph),
        ("omitted_confounder", "error_correlation", "measurement_error"),
        "Analyse the rows, or use e_values()",
    ),
    Obstacle(
        "a latent node",
        lambda result: latent_nodes(result.study.graph),
        ("error_correlation",),
        "Use omitted_confounder() or e_values()",
    ),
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
