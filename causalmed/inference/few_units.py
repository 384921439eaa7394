"""Warnings that a variance rests on too few sampling units to be trusted."""

import numpy as np

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.core.notices import warn
from causalmed.engine.compile.program import Program
from causalmed.inference.small_sample import Variances
from causalmed.inference.units import Units

_DOUBT = "standard errors tend to be too small, and intervals may not have their stated coverage"
# The fewest clusters, and the fewest degrees of freedom of a survey, at which each method's intervals cover.
_FEWEST = {"small_sample": (5, 4), "delta": (10, 8)}
_FEWEST_OTHERWISE = 30, 8


def warn_of_few_units(units: Units, method: str, better: str | None) -> None:
    """`better` is the method to advise, if one is valid that needs fewer units."""
    clusters, degrees = _FEWEST.get(method, _FEWEST_OTHERWISE)
    is_survey = units.errors == "design-based"
    if units.errors == "cluster-robust" and units.count < clusters:
        few = f"There are only {units.count} {units.noun}s of {units.column}. With fewer than {clusters}"
    elif is_survey and units.freedom < degrees:
        few = f"The design has only {units.freedom:g} degrees of freedom. With fewer than {degrees}"
    elif is_survey and units.count < min(clusters, units.size * 2 / 3):
        few = (
            f"Only {units.count} of the {units.size:,} sampling units in their strata hold analysed rows, though the "
            "degrees of freedom count them all. With so few"
        )
    else:
        return
    helps = better not in (None, method) and units.count >= _FEWEST[str(better)][0]
    remedy = f" Use inference={better!r}, which needs fewer." if helps else ""
    warn(f"{few}, {_DOUBT}.{remedy}")


def warn_of_decisive_clusters(program: Program, units: Units, variances: Variances | None, varies: Mask) -> None:
    """Warn where a few clusters decide an effect, however many there are. No method mends that."""
    is_effect = varies & [row.form in ("difference", "ratio") for row in program.rows]
    for index, way in enumerate(units.ways[:2]):
        if way.column is None or way.unit_of_row is None or _warned_of_exposure(program, way, way.unit_of_row):
            continue
        shares, holders = _exposure_shares(program, way.unit_of_row) if variances is None else variances.largest[index]
        if (most := np.max(shares, where=is_effect, initial=0)) > 0.5:
            warn(
                f"One {way.noun} of {way.column} has {most:.0%} of the leverage on an effect, and a variance cannot be "
                "judged from one, so no interval can be trusted. See whether the effects hold without it, by `subset`.",
                naming=_labels(program, way, holders[(shares > 0.5) & is_effect]),
                noun=way.noun,
            )


def _warned_of_exposure(program: Program, units: Units, unit_of_row: Positions) -> bool:
    name, table = program.answers[0].question.exposure, program.sample.table
    exposure, found = table.variables[name], False
    compared = {code for answer in program.answers for code in (answer.question.active, answer.question.reference)}
    for code in (code for code in range(len(exposure.levels or ())) if code in compared):
        holders = np.flatnonzero(np.bincount(unit_of_row[table.columns[name] == code]))
        # Among many others, three or four clusters are too few as well.
        if 0 < len(holders) <= (4 if units.count >= 20 else 2) and len(holders) < units.count:
            found = True
            warn(
                f"Only {len(holders)} of the {units.count:,} {units.noun}s of {units.column} "
                f"{'has' if len(holders) == 1 else 'have'} {name} = {exposure.show(code)}. So few cannot show how much "
                f"such {units.noun}s differ by chance, and no interval can be trusted. Report the effects as "
                f"descriptive, or gather more {units.noun}s.",
                naming=_labels(program, units, holders),
                noun=units.noun,
            )
    return found


def _exposure_shares(program: Program, unit_of_row: Positions) -> tuple[Floats, Positions]:
    """The largest share of the exposure's variation that one unit has, and that unit, as for each effect."""
    table = program.sample.table
    exposure = table.columns[program.answers[0].question.exposure]
    squares = np.bincount(unit_of_row, (table.weights * (exposure - np.average(exposure, weights=table.weights))) ** 2)
    return np.full(len(program.rows), squares.max() / squares.sum()), np.full(len(program.rows), squares.argmax())


def _labels(program: Program, units: Units, chosen: Positions) -> list[object]:
    """The user's names for some units. Within strata, a name is that of the stratum and then the unit's own."""
    assert units.unit_of_row is not None
    rows = program.sample.frame.iloc[[int(np.argmax(units.unit_of_row == unit)) for unit in np.unique(chosen)]]
    names, strata = rows[units.column].tolist(), program.context.design.strata
    return names if strata is None else list(zip(rows[strata].tolist(), names, strict=True))
