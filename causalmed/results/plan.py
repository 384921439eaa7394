"""The steps of an analysis, in words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from causalmed.display.blocks import Block, Facts, Text
from causalmed.display.displayed import Displayed
from causalmed_graphs.helpful import with_fields_in_help


@with_fields_in_help
@dataclass(frozen=True, repr=False)
class CompiledPlan(Displayed):
    """The steps of an analysis, in words: each regression, each set of weights, and each mean."""

    approach: str
    """The approach's name."""
    regressions: Mapping[str, str]
    """Each model that is fitted, by the name under which `formulas` can set its terms."""
    weights: Mapping[str, str]
    """The formula of each set of weights that is derived from the models."""
    means: Mapping[str, str]
    """How each counterfactual mean is computed."""

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        yield Text(f"Plan of the {self.approach} approach", "title")
        for heading, steps in {"Fit": self.regressions, "Derive": self.weights, "Average": self.means}.items():
            if steps:
                yield from (Text(heading, "heading"), Facts(list(steps.items())))
