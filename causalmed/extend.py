"""The interface for adding an approach or a family. The built-in approaches use nothing else."""

from importlib import import_module

from causalmed.core.arrays import Array
from causalmed.engine.compile.gformula import g_formula
from causalmed.engine.compile.hazard_models import HazardModel
from causalmed.engine.compile.histories import Histories
from causalmed.engine.compile.plan import Plan
from causalmed.engine.compile.splits import split_means
from causalmed.engine.expressions.quantities import Quantity, Scope, Value, apply, named, refined
from causalmed.engine.expressions.rows import Rows
from causalmed.engine.fits.predictions import Model, draw_in_order
from causalmed.estimands.effects import Effect, contrast, proportion_mediated
from causalmed.estimands.measures import Measure
from causalmed.estimands.worlds import Mean
from causalmed.models.families.base import Derivatives, Family, Theta
from causalmed.models.families.catalogue import register_family
from causalmed.recommend.approach import Advice, Approach, register_approach
from causalmed.recommend.compatibility import FEATURES
from causalmed.recommend.situation import Situation

__all__ = [
    "FEATURES",
    "Advice",
    "Approach",
    "Array",
    "Derivatives",
    "Effect",
    "Family",
    "HazardModel",
    "Histories",
    "IllnessDeath",  # noqa: F822  These two come from __getattr__.
    "Mean",
    "Measure",
    "Model",
    "Plan",
    "Quantity",
    "Rows",
    "Scope",
    "Situation",
    "Theta",
    "Value",
    "Visits",  # noqa: F822
    "apply",
    "contrast",
    "draw_in_order",
    "g_formula",
    "named",
    "proportion_mediated",
    "refined",
    "register_approach",
    "register_family",
    "split_means",
]


# The first release offered the machinery of two built-in approaches from here, so these names stay.
_BESIDE_THEIR_APPROACHES = {
    "IllnessDeath": "causalmed_approaches.multistate.illness_death",
    "Visits": "causalmed_approaches.longitudinal.visits",
}


def __getattr__(name: str) -> type:
    if name not in _BESIDE_THEIR_APPROACHES:
        raise AttributeError(f"module 'causalmed.extend' has no attribute {name!r}")
    found: type = getattr(import_module(_BESIDE_THEIR_APPROACHES[name]), name)
    return found
