"""A tipping-point analysis: the effects if the missing values were higher or lower than imputation takes them to be."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.reanalysis import data_of, estimate_again
from causalmed.core.notices import collecting, note
from causalmed.data.coding import numbers
from causalmed.data.reading import read_data
from causalmed.display.numbers import number
from causalmed.missing.chain import SHIFT_SCALES
from causalmed.missing.joint_model import FEW_VALUES
from causalmed.models.families.catalogue import FAMILIES
from causalmed.options.analysis import Options
from causalmed.recommend.visits import as_analysed
from causalmed.results.details import Details
from causalmed.results.rows import keys_of, main_effects, shown_effects
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import plots
from causalmed.sensitivity.rows import Names, by_scenario, chosen_effects, contrasts, in_a_sentence, scenarios
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.timeline import measurement_names
from causalmed_graphs.verdict import in_words

# The default shifts: in standard deviations of a measurement, or else as they stand on the scale of the link.
_STEPS = np.linspace(-1.5, 1.5, 7)
_MOST_SENTENCES = 3


def tipping_point(result: Analysis, column: str | None, shifts: object, effects: Names, data: object) -> Sensitivity:
    options, details = Options.of(result.options), result.details
    if (how := options.impute) is None or not details.missing:
        raise OptionError(
            "A tipping point moves imputed values, and this result imputed no missing value. Estimate it with "
            "missing=cm.Impute() from the table that has the gaps."
        )
    if details.inference == "none":
        raise OptionError("A tipping point is where an interval reaches the null. Estimate without inference='none'.")
    column, data = _column(result, column), data_of(result, data, "A tipping point")
    main = [effect.name for effect in main_effects(shown_effects(result)).values()]
    names = chosen_effects(effects, contrasts(result), main)
    link, unit = _link_and_unit(result, column, data, options)
    asked = _STEPS * unit if shifts is None else scenarios(shifts, "shifts", np.isfinite, "finite")
    values = sorted({0.0, *(float(f"{each:.12g}") for each in asked)})

    def shifted(amount: float) -> pd.DataFrame:
        with collecting(repeat=False):  # Each would say again what the result has said.
            table = estimate_again(result, data, missing=how.replace(shift={**how.shift, column: amount})).table
        chosen = table.index.get_level_values("effect").isin(names)
        return table.loc[chosen, ["estimate", "std_error", "conf_low", "conf_high"]]

    table = by_scenario([shifted(amount) for amount in values], [{"shift": amount} for amount in values])
    starts = range(0, len(table), len(values))
    points = [_tipping_point(table.iloc[start : start + len(values)], details) for start in starts]
    table["tipping_point"] = np.repeat(points, len(values))
    note("Every shift has the same imputations beneath it. A tipping point is interpolated between two shifts.")
    axis = f"Shift of the missing values of {result.graph[column].title}{SHIFT_SCALES[link]}"
    return Sensitivity(
        title=f"Sensitivity to the missing values of {column}",
        table=table,
        interpretation=_interpretation(
            table.iloc[values.index(0) :: len(values)], values, result, column, SHIFT_SCALES[link]
        ),
        _draw=plots.curves(result, table, axis, every_effect=True),
    )


def _incomplete_nodes(result: Analysis) -> dict[str, list[str]]:
    """Each one's incomplete columns, of which a repeated node may have several."""
    columns = {node.name: [node.name, *measurement_names(node)] for node in result.graph.measured}
    lacking = {name: [each for each in own if each in result.details.missing] for name, own in columns.items()}
    return {name: own for name, own in lacking.items() if own}


def _column(result: Analysis, column: str | None) -> str:
    incomplete, outcome = list(_incomplete_nodes(result)), result.outcome.name
    if column is None and (len(incomplete) == 1 or outcome in incomplete):
        return outcome if outcome in incomplete else incomplete[0]
    if column is None or column not in incomplete:
        raise OptionError(f"Give `column` a node that has missing values: {listing(incomplete, 'or')}.")
    return column


def _link_and_unit(result: Analysis, column: str, data: object, options: Options) -> tuple[str, float]:
    """The scale of the column's shifts, and a round number near its standard deviation there."""
    family, study = FAMILIES.plugins.get(result.details.families.get(column, "")), result.study
    if family is not None and family.link != "identity":
        return family.link, 1.0
    with collecting(repeat=False):
        frame = read_data(data, as_analysed(study.graph, study.design, options), study.design, options).frames[0]
    values = frame[_incomplete_nodes(result)[column][-1]].dropna()
    if family is None and (values.nunique() <= FEW_VALUES or not pd.api.types.is_numeric_dtype(values)):
        return "logit", 1.0
    return "identity", float(f"{numbers(values).std():.1g}")


def _tipping_point(curve: pd.DataFrame, details: Details) -> float:
    """The shift nearest to 0 at which a limit of the interval meets the null; NaN if none does."""
    shifts, crossings = curve.index.get_level_values("shift").to_numpy(float), []
    for limit in ("conf_low", "conf_high"):
        gap = curve[limit].to_numpy() - details.effects[keys_of(curve)[0]["effect"]].null
        for k in np.flatnonzero(gap[:-1] * gap[1:] < 0):
            crossings.append(shifts[k] + (shifts[k + 1] - shifts[k]) * gap[k] / (gap[k] - gap[k + 1]))
    return float(min(crossings, key=abs, default=np.nan))


def _interpretation(unshifted: pd.DataFrame, shifts: Sequence[float], result: Analysis, column: str, scale: str) -> str:
    sentences, steady = [], []
    for key, (_, at_random) in zip(keys_of(unshifted)[:_MOST_SENTENCES], unshifted.iterrows(), strict=False):
        effect, point = in_a_sentence(result, key), at_random["tipping_point"]
        null = result.details.effects[key["effect"]].null
        if np.isnan(point):
            steady.append(effect)
            continue
        change = "cease to include" if at_random["conf_low"] <= null <= at_random["conf_high"] else "include"
        sentences.append(
            f"The interval of {effect} would {change} {null:g} if the missing values of {column} were "
            f"{'higher' if point > 0 else 'lower'} by {number(abs(point))}{scale} than the other columns imply."
        )
    if steady:
        sentences.append(
            f"No shift of the missing values of {column} from {min(shifts):g} to {max(shifts):g}{scale} changes the "
            f"conclusion about {in_words(steady)}."
        )
    return " ".join(sentences)
