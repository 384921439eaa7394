"""Causal mediation analysis from a declared graph. Start with `Study`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from causalmed import datasets
    from causalmed.data.moments import Moments
    from causalmed.display.diagram import Diagram
    from causalmed.files.tables import read_table
    from causalmed.models.families.catalogue import register_family
    from causalmed.options.analysis import Impute
    from causalmed.options.inference import Bootstrap, Simulation
    from causalmed.options.sampling import Design
    from causalmed.recommend.approach import register_approach
    from causalmed.recommend.recommendation import Recommendation
    from causalmed.report.tables.summary import Summary
    from causalmed.report.text.methods import Methods
    from causalmed.result import Comparison, Result, summary
    from causalmed.results.description import Description
    from causalmed.results.models import FittedModel
    from causalmed.results.plan import CompiledPlan
    from causalmed.results.sensitivity import Sensitivity
    from causalmed.results.weights import WeightSummary
    from causalmed.screening.screen import Screen
    from causalmed.simulation.power import Power
    from causalmed.simulation.scenario import Scenario
    from causalmed.study import Study
    from causalmed_graphs.errors import (
        CausalMedError,
        CausalMedWarning,
        DataError,
        FileError,
        FitError,
        GraphError,
        ModelWarning,
        NotIdentifiedError,
        OptionError,
    )
    from causalmed_graphs.fields import Rule
    from causalmed_graphs.groups import parallel
    from causalmed_graphs.identification import Identification
    from causalmed_graphs.nodes import (
        CompetingEvent,
        Confounder,
        Exposure,
        Mediator,
        Outcome,
        PostConfounder,
        Unmeasured,
        confounders,
    )

# Each name is imported on first use, which keeps `import causalmed` quick.
_HOMES = {
    "causalmed.result": "Comparison Result summary",
    "causalmed.results.description": "Description",
    "causalmed.report.text.methods": "Methods",
    "causalmed.report.tables.summary": "Summary",
    "causalmed.results.plan": "CompiledPlan",
    "causalmed.data.moments": "Moments",
    "causalmed.options.analysis": "Impute",
    "causalmed.recommend.approach": "register_approach",
    "causalmed.recommend.recommendation": "Recommendation",
    "causalmed.options.sampling": "Design",
    "causalmed.models.families.catalogue": "register_family",
    "causalmed.files.tables": "read_table",
    "causalmed.options.inference": "Bootstrap Simulation",
    "causalmed.results.models": "FittedModel",
    "causalmed.results.weights": "WeightSummary",
    "causalmed.results.sensitivity": "Sensitivity",
    "causalmed.screening.screen": "Screen",
    "causalmed.simulation.power": "Power",
    "causalmed.simulation.scenario": "Scenario",
    "causalmed.study": "Study",
    "causalmed.display.diagram": "Diagram",
    "causalmed_graphs.errors": "CausalMedError CausalMedWarning DataError FileError FitError GraphError "
    "ModelWarning NotIdentifiedError OptionError",
    "causalmed_graphs.groups": "parallel",
    "causalmed_graphs.fields": "Rule",
    "causalmed_graphs.identification": "Identification",
    "causalmed_graphs.nodes": "CompetingEvent Confounder Exposure Mediator Outcome PostConfounder Unmeasured "
    "confounders",
}

__all__ = [
    "Bootstrap",
    "CausalMedError",
    "CausalMedWarning",
    "Comparison",
    "CompetingEvent",
    "CompiledPlan",
    "Confounder",
    "DataError",
    "Description",
    "Design",
    "Diagram",
    "Exposure",
    "FileError",
    "FitError",
    "FittedModel",
    "GraphError",
    "Identification",
    "Impute",
    "Mediator",
    "Methods",
    "ModelWarning",
    "Moments",
    "NotIdentifiedError",
    "OptionError",
    "Outcome",
    "PostConfounder",
    "Power",
    "Recommendation",
    "Result",
    "Rule",
    "Scenario",
    "Screen",
    "Sensitivity",
    "Simulation",
    "Study",
    "Summary",
    "Unmeasured",
    "WeightSummary",
    "confounders",
    "datasets",
    "parallel",
    "read_table",
    "register_approach",
    "register_family",
    "summary",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("causalmed")
    if name == "datasets":
        return import_module("causalmed.datasets")
    for module, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(import_module(module), name))
    raise AttributeError(f"module 'causalmed' has no attribute {name!r}")
