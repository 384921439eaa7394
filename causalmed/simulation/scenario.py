"""A study's graph with coefficients."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from textwrap import fill
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field

from causalmed.core.limits import check_memory
from causalmed.core.notices import collecting
from causalmed.core.settings import Settings
from causalmed.display.blocks import Block, Text
from causalmed.display.displayed import Displayed
from causalmed.options.analysis import Options
from causalmed.options.declaration import options_for
from causalmed.result import Result
from causalmed.simulation import declared, fitted, truth
from causalmed.simulation.equations import Equation
from causalmed.simulation.power import Power, PowerSettings, find_power
from causalmed.simulation.process import Process
from causalmed.simulation.visits import unrolled
from causalmed.study import Study
from causalmed_graphs.errors import OptionError, suggest
from causalmed_graphs.fields import Level

#: The arguments of `true_effects`. They change what is estimated, as `subset` and `landmark` do.
_ASKED = "scale", "at", "draw", "horizon", "measure", "by", "moderator", "split", "estimand", "variation", "population"


class _Counts(Settings):
    rows: int = Field(default=1, ge=1)
    seed: int | None = Field(default=None, ge=0)
    cluster_size: int | None = Field(default=None, ge=1)


class Scenario(Displayed):
    """A study's graph with coefficients. It generates data, and knows its own true effects.

    Args:
        study: Its modelled nodes need families. Its `analysis` gives the defaults of `true_effects` and `power`.
        coefficients: For each node, a mapping from every term of its model to a number. Terms are named as in
            `result.models[name].coefficients`, and a linear model also takes "(residual sd)". A confounder, the
            exposure or a hidden node may instead be a SciPy distribution, or a mapping from values to their shares.
            A repeated node's terms, such as "lag(sleep)", hold at every visit. With clusters, a term such as
            "mean of sleep" makes the slope between them differ from that within.
        population: A table from which to resample the baseline columns that `coefficients` leaves out.
        censoring: The time at which follow-up ends, or a SciPy distribution of such times.
        cluster_size: The rows in each cluster, for a design that has clusters.
        cluster_level: The variables that have one value for a whole cluster, such as a treatment given to schools.
    """

    def __init__(
        self,
        study: Study,
        coefficients: Mapping[str, object],
        *,
        population: object = None,
        censoring: object = None,
        cluster_size: int | None = None,
        cluster_level: Sequence[str] = (),
    ) -> None:
        if not isinstance(study, Study) or not isinstance(coefficients, Mapping):
            raise OptionError(
                "A Scenario takes a Study, and a mapping from its nodes to their coefficients. To start from a "
                "fitted result, use Scenario.from_result(result)."
            )
        self.study, size = study, _Counts(cluster_size=cluster_size).cluster_size
        with collecting(), np.errstate(all="ignore"):
            process = declared.declare(study, coefficients, population, size, cluster_level)
            self._process = replace(process, censoring=declared.censoring_of(study.graph, censoring))
            self._process.sample(1000, np.random.default_rng(0))  # So that a fault shows now.

    @classmethod
    def from_result(cls, result: Result) -> Self:
        """The scenario in which the fitted models are true, with the confounders resampled from the data.

        Every other node gets its own regression, whether or not the approach fitted it. The result's options become the
        defaults of `true_effects` and `power`.

        Args:
            result: A result that still has its data.

        Returns:
            The scenario.

        Example:
            >>> len(cm.Scenario.from_result(result).simulate(200, seed=1))
            200
        """
        if not isinstance(result, Result):
            raise OptionError(f"from_result takes what study.estimate returns, not a {type(result).__name__}.")
        with collecting():
            process, study = fitted.fit_process(result), fitted.settled_study(result)
        return cls._of(study, replace(process, graph=unrolled(study.graph)))

    @classmethod
    def _of(cls, study: Study, process: Process) -> Self:
        scenario = cls.__new__(cls)
        scenario.study, scenario._process = study, process
        return scenario

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """The terms and values of each node that has a model."""
        return {name: dict(equation.coefficients) for name, equation in self._equations.items()}

    @property
    def _equations(self) -> dict[str, Equation]:
        items = {name: each for name, each in self._process.measurements.items() if name not in self.study.graph}
        return self._process.equations | items

    def replace(
        self, coefficients: Mapping[str, Mapping[str, float]] | None = None, *, censoring: object = None
    ) -> Self:
        """Make a changed copy.

        Args:
            coefficients: New coefficients by node and term, as in {"score": {"treated": 0.2}}.
            censoring: New censoring, as `Scenario` takes it.

        Returns:
            The new scenario.
        """
        equations, steps, items = self._equations, dict(self._process.steps), dict(self._process.measurements)
        for name, changes in (coefficients or {}).items():
            own = [each for each in equations if name in (each, self._process.graph.declared_name(each))]
            if not own:
                raise OptionError(f"The scenario has no coefficients for {name!r}. {suggest(name, equations)}")
            if not isinstance(changes, Mapping | pd.Series):
                raise OptionError(f"{name!r} needs a mapping from terms to their new values, not {changes!r}.")
            for each in own:
                equations[each] = (steps if each in steps else items)[each] = equations[each].changed(dict(changes))
        ending = declared.censoring_of(self.study.graph, censoring) or self._process.censoring
        changed = self._of(self.study, replace(self._process, steps=steps, measurements=items, censoring=ending))
        changed.simulate(1000, seed=0)  # So that a fault shows now.
        return changed

    def simulate(self, rows: int, *, seed: int | None = None) -> pd.DataFrame:
        """Draw a sample.

        Args:
            rows: Its size. With visits, that is the number of subjects.
            seed: Gives the same sample in every run.

        Returns:
            A table for `study.estimate`. Hidden nodes are left out of it.
        """
        counts = _Counts(rows=rows, seed=seed)
        cells = 4 * counts.rows * len(self._process.graph.nodes)
        check_memory(cells, f"{counts.rows:,} rows", "Simulate fewer at a time.")
        with np.errstate(all="ignore"):
            return self._process.sample(counts.rows, np.random.default_rng(counts.seed))

    def true_effects(
        self,
        *,
        scale: str | None = None,
        at: str | Mapping[str, Level] | None = None,
        draw: str | None = None,
        horizon: float | Sequence[float] | None = None,
        measure: str | None = None,
        by: str | None = None,
        moderator: str | Mapping[str, Sequence[Level]] | None = None,
        split: str | None = None,
        estimand: str | None = None,
        variation: str | None = None,
        population: object = None,
    ) -> pd.DataFrame:
        """The causal effects themselves, whether or not the graph identifies them.

        Each argument is as for `Study.estimate`.

        Args:
            scale: "additive", "ratio", "odds" or "standardised".
            at: Confounder values at which to give the effects.
            draw: "conditional", "marginal" or "history", for randomised analogues.
            horizon: The times at which to measure a time-to-event outcome.
            measure: "risk" or "rmst", at the horizon.
            by: A confounder whose subgroups are compared.
            moderator: A confounder at whose values the effects are given.
            split: "via", "through" or "paths".
            estimand: "effect" or "disparity".
            variation: "within" or "between" clusters, where the slopes differ.
            population: A condition that chooses whom the effects are averaged over, or a table of their confounders.

        Returns:
            The `truth` for each row of a result with these options, and its `simulation_error`.
        """
        values = (scale, at, draw, horizon, measure, by, moderator, split, estimand, variation, population)
        given = dict(zip(_ASKED, values, strict=True))
        defaults = {key: value for key, value in self.study.analysis.items() if key in (*_ASKED, "subset", "landmark")}
        if self.study.analysis.get("rare") and self.study.graph.outcome.event is None:
            defaults["scale"] = "odds"  # Which is what a rare-outcome analysis means by a ratio.
        options = Options.of(defaults | {key: value for key, value in given.items() if value is not None})
        with collecting(), np.errstate(all="ignore"):
            return truth.true_effects(self._process, options)

    def power(
        self,
        effect: Hashable,
        rows: int | Sequence[int] | None = None,
        *,
        target: float = 0.8,
        simulations: int = 1000,
        seed: int | None = None,
        workers: int | None = None,
        progress: bool | None = None,
        **options: object,
    ) -> Power:
        """How often the analysis detects an effect, by simulating samples of each size and analysing them.

        Args:
            effect: A row of a result's table, such as "tnie"; a tuple, where the table has several questions.
            rows: The sample sizes. By default, five around a first guess at the size needed.
            target: The power for which to find the size needed.
            simulations: How many samples of each size.
            seed: Gives the same result, whatever the `workers`.
            workers: How many cores to use. By default a long run uses them all.
            progress: Whether to show a progress bar. By default a long run shows one.
            **options: Arguments of `Study.estimate`. The test is two-sided, at 1 - `level`.

        Returns:
            The power at each size, and the size that reaches the target.
        """
        sizes = () if rows is None else tuple(np.ravel(rows).tolist())
        settings = PowerSettings(
            rows=sizes, target=target, simulations=simulations, seed=seed, workers=workers, progress=progress
        )
        return find_power(self.study, self._process, effect, settings, options_for(self.study, options))

    def __str__(self) -> str:
        process, parts = self._process, dict[str, str]()
        if (source := process.population) is not None and source.columns:
            whole = "" if source.clusters is None else ", in whole clusters"
            parts[", ".join(source.columns)] = f"resampled from {source.size:,} rows{whole}"
        for name, step in process.steps.items():
            marks = " (hidden)" if name in process.graph.hidden else ""
            if name in process.cluster_level:
                marks += " (by cluster)"
            parts[name + marks] = step.description
        parts |= {f"{name} (as measured)": each.description for name, each in process.measurements.items()}
        lines = [f"{name} ~ {text}" for name, text in parts.items()]
        if process.graph.events:
            lines.append(f"Censoring: {process.censoring.description if process.censoring else 'none'}")
        if process.cluster_size is not None:
            lines.append(f"Clusters of {process.cluster_size:,} rows")
        wrapped = (fill(line, 110, initial_indent="  ", subsequent_indent="      ") for line in lines)
        return "\n".join(["Scenario", *wrapped])

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return [Text(str(self), "code")]
