"""What the means of an analysis are, and how they are put in words."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from causalmed.estimands.effects import check_braces
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.helpful import with_fields_in_help

_SCALES = ("additive", "standardised", "ratio", "odds")


@with_fields_in_help
@dataclass(frozen=True)
class Measure:
    """What an approach's means are, such as a risk. `Approach.measure` returns one, and every display asks it.

    Example:
        >>> from causalmed.extend import Measure
        >>> median = Measure(
        ...     "median",
        ...     {"additive": "difference in medians", "ratio": "ratio of medians"},
        ...     quantity="the median of {outcome}",
        ...     scale="additive",
        ... )
    """

    name: str
    """Its name in a sentence, such as "risk"."""
    contrasts: Mapping[str, str]
    """What its contrast is called on each scale that it has: "additive", "ratio" or "odds"."""
    _: KW_ONLY
    quantity: str = ""
    """It as the object of a sentence, such as "the risk of {outcome}". By default this is made from its name."""
    scale: str | None = None
    """The scale when the user names none. By default "odds" for a logistic outcome, and otherwise "ratio"."""
    probability: bool = False
    """It lies between 0 and 1, so that its differences are read in percentage points."""
    in_outcome_units: bool = True
    """Its differences are in the outcome's unit, as those of a mean are, and those of a hazard are not."""
    preposition: str = "by"
    """The word before a horizon: a risk is "by" 2 years, and a restricted mean is "up to" 2 years."""
    assumes_rare: bool = False
    """Its decomposition holds only for a rare outcome."""

    def __post_init__(self) -> None:
        if not self.contrasts or not set(self.contrasts) <= set(_SCALES):
            raise OptionError(
                f"The measure {self.name!r} needs `contrasts` that name what it is called on one or more of the "
                f"scales {listing(_SCALES)}."
            )
        if self.scale is not None and self.scale not in self.contrasts:
            raise OptionError(
                f"The measure {self.name!r} has no scale {self.scale!r}. Use {listing(self.contrasts, 'or')}."
            )
        check_braces(self.quantity, ["outcome"], f"the measure {self.name!r}")


_BUILT_IN = (
    Measure(
        "mean",
        {
            "additive": "difference in means",
            "ratio": "ratio of means",
            "standardised": "standardised difference in means",
        },
        quantity="the mean of {outcome}",
        scale="additive",
    ),
    Measure(
        "mean count",
        {
            "additive": "difference in mean counts",
            "ratio": "rate ratio",
            "standardised": "standardised difference in mean counts",
        },
        quantity="the mean count of {outcome}",
    ),
    Measure("risk", {"additive": "risk difference", "ratio": "risk ratio", "odds": "odds ratio"}, probability=True),
    Measure("odds", {"odds": "odds ratio", "ratio": "odds ratio"}, in_outcome_units=False, assumes_rare=True),
    Measure(
        "relative hazard",
        {"ratio": "hazard ratio"},
        quantity="the hazard of {outcome}",
        in_outcome_units=False,
        assumes_rare=True,
    ),
    Measure("hazard", {"additive": "hazard difference"}, scale="additive", in_outcome_units=False),
    Measure(
        "mean time",
        {"additive": "difference in mean time", "ratio": "ratio of mean times"},
        quantity="the mean time to {outcome}",
    ),
    Measure(
        "restricted mean",
        {
            "additive": "difference in restricted mean survival time",
            "ratio": "ratio of restricted mean survival times",
        },
        quantity="the mean time free of {outcome}",
        preposition="up to",
    ),
    Measure(
        "time lost",
        {"additive": "difference in restricted mean time lost", "ratio": "ratio of restricted mean times lost"},
        quantity="the mean time lost to {outcome}",
        preposition="up to",
    ),
    Measure(
        "survival",
        {"additive": "difference in survival", "ratio": "ratio of survival"},
        quantity="the chance of staying free of {outcome}",
        scale="additive",
        probability=True,
        preposition="up to",
    ),
    Measure(
        "cumulative incidence",
        {
            "additive": "difference in cumulative incidence",
            "ratio": "ratio of cumulative incidences",
            "odds": "odds ratio of cumulative incidence",
        },
        scale="additive",
        probability=True,
    ),
)
_MEASURES = {measure.name: measure for measure in _BUILT_IN}


def as_measure(measure: Measure | str) -> Measure:
    """The record itself, or that of a name. A name that is not built in can be compared by difference or ratio."""
    if isinstance(measure, Measure):
        return measure
    contrasts = {"additive": f"difference in {measure}", "ratio": f"{measure} ratio"}
    return _MEASURES.get(measure) or Measure(measure, contrasts, scale="additive")
