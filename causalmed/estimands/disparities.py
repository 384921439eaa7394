"""A disparity between groups, and what would be left of it (VanderWeele and Robinson 2014).

Only the mediators are set. Within levels of the confounders, y10 gives the active group the mediators' distribution
in the reference group. y00 and y11 are the two groups' own means, standardised to the whole sample.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from causalmed.estimands.effects import Effect, contrast

Mean = TypeVar("Mean")

_GROUPS = "between the groups {exposure} = {active} and {exposure} = {reference}"
_RESIDUAL = (
    "If the group {exposure} = {active} had the distribution of {mediators} of the group {exposure} = {reference}, "
    "the disparity left in {quantity} would be {amount}."
)
_REMOVED = "The difference in {mediators} " + _GROUPS + " contributes {amount} to the disparity in {quantity}."
_TOTAL = "The disparity in {quantity} " + _GROUPS + " is {amount}."


def disparity_means(means: Mapping[str, Mean]) -> dict[str, Mean]:
    """From an approach's means. With a post-exposure confounder, a group's own mean is y0 or y1."""
    return {"y00": means.get("y0", means["y00"]), "y10": means["y10"], "y11": means.get("y1", means["y11"])}


def disparity_effects(scale: str) -> list[Effect]:
    residual = contrast("rd", "Residual disparity", "y10", "y00", scale, "disparity", reading=_RESIDUAL, route="direct")
    removed = contrast(
        "sd", "Disparity reduction", "y11", "y10", scale, "disparity", reading=_REMOVED, route="indirect"
    )
    total = contrast("te", "Total disparity", "y11", "y00", scale, "total", reading=_TOTAL, route="total")
    return [replace(effect, main=True) for effect in (residual, removed, total)]
