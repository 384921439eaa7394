"""Multiple imputation: a Markov chain that draws the models' parameters, and then the unseen values, in turn."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from causalmed.core.arrays import Array, Floats, Mask, Positions
from causalmed.core.limits import check_memory
from causalmed.core.notices import note, warn
from causalmed.core.parallel import side_by_side
from causalmed.core.settings import refusal
from causalmed.missing.cluster_effects import redraw_cluster_effects
from causalmed.missing.column_model import ColumnModel
from causalmed.missing.columns import Coded, coded
from causalmed.missing.hazards import FollowUpModel
from causalmed.missing.joint_model import joint_model
from causalmed.missing.unseen import Unseen, draw
from causalmed.models.table import Table
from causalmed.options.analysis import Impute, Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words

# With no `Impute` to hold a seed, values under a detection limit are imputed alike in every run.
_UNDER_LIMITS = Impute(seed=0)
_LEAST_WARM_UP, _DRAWS_TO_SETTLE = 4, 5
_SHIFTED: Mapping[str, Callable[[Floats, float], Floats]] = {
    "identity": lambda values, amount: values + amount,
    "log": lambda values, amount: values * np.exp(amount),
    "logit": lambda values, amount: special.expit(special.logit(values) + amount),
}
SHIFT_SCALES = {
    "identity": "",
    "log": " on the log scale",
    "logit": " in their log odds",
    "probit": " on the probit scale",
}
_FEWEST_KNOWN, _MOST_PARAMETERS = 10, 2000


def impute(
    frame: pd.DataFrame, gaps: Mapping[str, Mask], graph: Graph, design: Design, options: Options, first_only: bool
) -> list[dict[str, Array]]:
    """Each table's completed columns. Asking for more tables leaves the first ones unchanged."""
    how = options.impute or _UNDER_LIMITS
    # Each table keeps its fits and their design matrices until they are pooled.
    kept = 4 * how.imputations * len(frame) * len(graph.order)
    check_memory(kept, f"{how.imputations:,} imputations of {len(frame):,} rows", "Ask for fewer imputations.")
    data = coded(frame, gaps, graph, design, options)
    models = joint_model(data)
    own = [model for model in models if model.name in data.unseen]
    for model in own:
        _check_enough_is_known(model, data)
    shifts = _shifts_by_column(how.shift, own, data)
    _describe(own, data, how, shifts, {node.name: node.title for node in graph.nodes})

    def generator(*key: int) -> np.random.Generator:
        # Keys of two parts keep these streams apart from a bootstrap's that has the same seed.
        return np.random.default_rng(np.random.SeedSequence(how.seed, spawn_key=key))

    start = Chain(models, data.table, data.unseen)
    passes = 1  # Where no value is drawn on the way, the first draw of the parameters is as good as any later one.
    if start.held or data.groupings:
        passes = how.iterations
        start.warm_up(how.iterations, generator(0, 3))

    def completed(number: int) -> dict[str, Array]:
        chain, rng = start.branch(), generator(number, 1)
        chain.run(passes, rng)
        chain.finish(shifts, rng)
        return {name: data.frame[name].array for name in gaps} | data.filled(chain.table.columns)

    return side_by_side(completed, 1 if first_only else how.imputations, len(frame), "Imputations")


class Chain:
    """A completed table, and its models at one draw of their parameters."""

    def __init__(self, models: Sequence[ColumnModel], table: Table, unseen: Mapping[str, Unseen]) -> None:
        self.models, self.table, self.unseen = models, table, unseen
        #: The columns whose unseen values bear on some fit. The others, as an outcome's, are drawn at the end.
        self.held = {name for model in models for name in model.holds if name in unseen}
        self.held |= {name for name, each in unseen.items() if np.isfinite(each.limits).any()}
        for name in unseen.keys() - self.held:
            self._set(name, unseen[name].rows, np.nan)

    def branch(self) -> "Chain":
        chain = copy(self)
        chain.models = list(map(copy, self.models))
        return chain

    def warm_up(self, iterations: int, rng: np.random.Generator) -> None:
        """Leave the first guesses behind, which takes the longer the less is seen.

        The clusters' effects join halfway, or they would take up the guesses' errors and be slow to give them back.
        """
        share = max((len(self.unseen[name].rows) / self.table.size for name in self.held), default=0)
        half = round(max(iterations, _LEAST_WARM_UP) / max(1 - share, 0.1))
        self.run(half, rng, with_clusters=False)
        self.run(half, rng)

    def run(self, passes: int, rng: np.random.Generator, *, with_clusters: bool = True) -> None:
        for _ in range(passes):
            for model in self.models:
                model.refit(self.table, rng)
            if with_clusters:
                redraw_cluster_effects(self.models, self.table, rng)
            for model in self.models:
                if model.name in self.held:
                    self._draw(model, self._unseen_of(model), rng)
            self._weight_for_entry()

    def finish(self, shifts: Mapping[str, float], rng: np.random.Generator) -> None:
        """Draw the remaining values, and shift those that are to be. No model is fitted to a shifted value."""
        shifted: set[str] = set()
        for model in (model for model in self.models if model.name in self.unseen):
            name, unseen, amount = model.name, self._unseen_of(model), shifts.get(model.name, 0)
            # A measurement moves by the amount, on its link's scale. A count or a category is drawn at other odds.
            is_drawn_shifted = bool(amount) and model.family.kind != "continuous"
            if is_drawn_shifted:
                model.shift_predictor(amount)
            if name not in self.held:
                self._draw(model, unseen, rng)
            elif is_drawn_shifted or not shifted.isdisjoint(model.holds):
                for _ in range(_DRAWS_TO_SETTLE):
                    self._draw(model, unseen, rng)
            if amount and not is_drawn_shifted:
                rows = unseen.rows[np.isinf(unseen.limits)]
                self._set(name, rows, _SHIFTED[model.family.link](self.table.columns[name][rows], amount))
            if amount:
                shifted.add(name)

    def _weight_for_entry(self) -> None:
        """As in the analysis, those who entered late stand also for those who died first."""
        if late := [model for model in self.models if isinstance(model, FollowUpModel) and model.has_late_entries]:
            inverse = np.exp(sum(model.hazard_before_entry(self.table) for model in late))
            # One wild draw must not decide the next fit, so no weight passes √n times the usual (Ionides 2008).
            weights = late[0].spec.table.weights * np.minimum(inverse, np.sqrt(self.table.size) * np.median(inverse))
            self.table = replace(self.table, weights=weights / weights.mean())

    def _unseen_of(self, model: ColumnModel) -> Unseen:
        unseen = self.unseen[model.name]
        return unseen.where(model.covers(self.table.columns)[unseen.rows])

    def _draw(self, model: ColumnModel, unseen: Unseen, rng: np.random.Generator) -> None:
        if len(unseen.rows):
            later = [each for each in self.models if model.name in each.holds]
            self._set(model.name, unseen.rows, draw(unseen, model, later, self.table, rng))

    def _set(self, name: str, rows: Positions, values: Floats | float) -> None:
        column = self.table.columns[name].copy()
        column[rows] = values
        self.table = replace(self.table, columns={**self.table.columns, name: column})


def _shifts_by_column(given: Mapping[str, float], own: Sequence[ColumnModel], data: Coded) -> dict[str, float]:
    """The shift of a repeated node is that of each visit which has none of its own."""
    graph = data.graph
    lacking = [name for name, unseen in data.unseen.items() if np.isinf(unseen.limits).any()]
    shifts = {name: given[key] for name in lacking for key in (graph.declared_name(name), name) if key in given}
    for name in given:
        if name not in (*lacking, *map(graph.declared_name, lacking)):
            others = f"It may name {listing(lacking, 'or')}." if lacking else "Leave it out."
            raise refusal(f"`shift` names {name!r}, which has no missing value to shift. {others}", "missing", "shift")
    for model in own:
        if model.name in shifts and model.family.kind == "categorical" and not model.family.ordered:
            raise refusal(
                f"The categories of {model.name!r} have no order, so `shift` has no direction. If they have one, give "
                "the node family='ordinal'; otherwise leave it out of `shift`.",
                "missing",
                "shift",
            )
    return shifts


def _describe(
    own: Sequence[ColumnModel], data: Coded, how: Impute, shifts: Mapping[str, float], titles: Mapping[str, str]
) -> None:
    def counts(unseen: Unseen) -> str:
        below = int(np.isfinite(unseen.limits).sum())
        parts = {"missing": len(unseen.rows) - below, "under its detection limit": below}
        return in_words(f"{count:,} {what}" for what, count in parts.items() if count)

    families = {model.name: model.family for model in own}
    columns = in_words(
        f"{titles.get(name, name)} ({counts(data.unseen[name])}; {family} model)" for name, family in families.items()
    )
    helped = f", with {in_words(how.auxiliary)} as auxiliary" if how.auxiliary else ""
    shifted = ", but for a shift" if shifts else ""
    if own:
        note(
            f"Values were imputed for {columns}, {how.imputations:,} times with seed {how.seed}{helped}, from the "
            f"study's own models. Any that are missing are taken to be so at random{shifted}."
        )
    for name, amount in shifts.items():
        scale = SHIFT_SCALES[families[name].link]
        note(
            f"The missing values of {name} are taken to differ by {amount:g}{scale} from what the other columns imply."
        )
    for name, variable in data.table.variables.items():
        if variable.family is not None and variable.family.estimator is not None:
            note(f"For imputing, a regression with squares and products stands in for the learner of {name}.")


def _check_enough_is_known(model: ColumnModel, data: Coded) -> None:
    """Refuse a model that the known values of its column cannot bear, and warn of categories that have none."""
    name, table = model.name, data.table
    known = data.known(name)
    rows, coefficients = np.sum(known & model.covers(table.columns)), model.width * len(model.spec.formulas)
    if rows < max(model.width + 3, _FEWEST_KNOWN) or coefficients > _MOST_PARAMETERS:
        raise DataError(
            f"{name!r} cannot be imputed: it is known in {rows:,} rows, and its model would have "
            f"{coefficients:,} coefficients. Use fewer columns or categories, or missing='drop'."
        )
    for other, variable in table.variables.items():
        if other in model.holds and (variable.levels or len(pd.unique(table.columns[other])) == 2):
            column, seen = table.columns[other], data.known(other)
            if len(never := np.setdiff1d(column[seen & ~np.isnan(table.columns[name])], column[seen & known])):
                warn(
                    f"{name!r} is never known where {other!r} is {listing(map(variable.show, never), 'or')}, "
                    "so the data say nothing of its values there. Merge categories, or leave those rows out."
                )
