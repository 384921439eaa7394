"""The mean of the two natural direct effects, and of the two indirect ones (Imai, Keele and Tingley 2010)."""

from math import nan, sqrt

from causalmed.estimands.effects import Effect
from causalmed.report.text.answers import Answer, Estimate
from causalmed.results.contrasts import combination
from causalmed.results.findings import Findings
from causalmed_graphs.errors import OptionError

#: The route of each average.
AVERAGES = {"average_direct": "direct", "average_indirect": "indirect"}
AVERAGES_NOTE = (
    "An average effect is the mean of the pure and the total natural effect; for ratios, the geometric mean."
)


def average(result: Findings, answer: Answer, name: str) -> Estimate:
    """One of the `AVERAGES`, with the interval that the two rows' joint uncertainty gives it."""
    route = AVERAGES[name]
    pair = [e for e in answer.estimates.values() if e.effect.natural and e.effect.route == route]
    if len(pair) != 2:
        raise OptionError(
            f"The average {route} effect needs both the pure and the total natural {route} effect, which this result "
            "does not have. Use an approach that gives both, such as 'regression', on a graph that identifies them."
        )
    first, second = pair
    if result.details.inference == "none":
        value = sqrt(first.value * second.value) if first.is_ratio else (first.value + second.value) / 2
        numbers = [value, nan, nan, nan, nan]
    else:
        rows = [(*answer.labels.values(), e.name) if answer.labels else e.name for e in pair]
        numbers = combination(result, dict.fromkeys(rows, 0.5)).iloc[:5].tolist()
    label = f"Average natural {route} effect"
    effect = Effect(name, label, form=first.effect.form, route=first.effect.route, analogue=first.effect.analogue)
    value, error, low, high, p_value = numbers
    return Estimate(
        effect, label, first.identified, value, error, low, high, p_value, first.decimals, first.conventions
    )
