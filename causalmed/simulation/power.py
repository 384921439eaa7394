"""The power to detect an effect at each sample size, and the size needed."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from causalmed.analysis import run
from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import collecting, warn
from causalmed.core.settings import Settings
from causalmed.display.blocks import NOT_IDENTIFIED, Block, Grid, Remarks, Row, Text
from causalmed.display.displayed import Tabulated
from causalmed.display.figures import RULE, axes, entitle
from causalmed.display.numbers import number, percent, ratio, stated_percent
from causalmed.display.styling import styled
from causalmed.estimands.effects import is_additive
from causalmed.inference.infer import resolve
from causalmed.options.analysis import Options
from causalmed.options.inference import Automatic, Replicated, seed_or_new
from causalmed.recommend.compilation import compile_plans
from causalmed.results.rows import effect_of, keys_of, question_of, row_of
from causalmed.results.variables import labels_in_words
from causalmed.simulation.process import Process
from causalmed.simulation.sizes import RequiredSize, power_curve, required_size, sizes_to_try
from causalmed.simulation.trials import Experiment, Trial, run_trials
from causalmed.simulation.truth import true_effects
from causalmed.study import Study
from causalmed_graphs.errors import NotIdentifiedError, OptionError, suggest
from causalmed_graphs.helpful import with_fields_in_help
from causalmed_graphs.styles import BLUE, ORANGE, VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The rows of a first sample: to check the options only, or also to suggest sizes.
_CHECKING_ROWS, _SIZING_ROWS = 2000, 10_000


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Power(Tabulated):
    """How often an analysis's interval excludes no effect. A sample that cannot be analysed counts as a miss."""

    effect: Hashable
    """The row of the result that is tested."""
    label: str
    """The effect in words."""
    truth: float
    """Its true value in the scenario."""
    contrast: str
    """What that value is, in words, such as "odds ratio"."""
    approach: str
    """The approach that analysed each sample."""
    inference: str
    """The kind of inference that tested it."""
    level: float
    """The coverage of the intervals. The test is two-sided, at 1 - `level`."""
    target: float
    """The power for which the size needed was sought."""
    simulations: int
    """The samples at each size."""
    seed: int
    """The seed of the simulation."""
    table: pd.DataFrame
    """By `rows`: the `power`, its `simulation_error` (a standard error), and how many analyses `failed` or `warned`."""
    required: RequiredSize
    """`rows`, the size at which power reaches the target, and `low` and `high`, its 95% simulation interval."""
    warnings: tuple[str, ...] = ()
    """What puts the figures in doubt."""

    def plot(self, ax: "Axes | None" = None, **style: object) -> "Axes":
        """Power against sample size, with 95% simulation intervals, the target and the size needed.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
            **style: Matplotlib's usual arguments, as for `Result.plot`.

        Returns:
            The axes.
        """
        return styled(lambda: self._draw(axes(ax)), ax, style)

    @property
    def notes(self) -> tuple[str, ...]:
        """All but the table, in words."""
        return (*self._heading(), self._conclusion(), *self.warnings)

    def _page(self, *, whole: bool = False) -> Iterator[Block]:
        title, *facts = self._heading()
        yield Text(title, "alert" if NOT_IDENTIFIED in title else "title")
        yield from map(Text, facts)
        rows = [
            Row([f"{size:,}", f"{number(100 * share)}%", percent(error), f"{failed:,}", f"{warned:,}"])
            for size, share, error, failed, warned in self.table.itertuples(name=None)
        ]
        yield Grid(["Rows", "Power", "Simulation SE", "Analyses that failed", "Analyses that warned"], rows, [True] * 5)
        yield Text(self._conclusion())
        yield Remarks("Warning", self.warnings)

    def _heading(self) -> Iterator[str]:
        yield f"Power to detect: {self.label}"
        if truth := ratio(self.truth) if "ratio" in self.contrast else number(self.truth):
            yield f"True value: {truth} ({self.contrast})"
        interval = f"{stated_percent(self.level)} {self.inference.replace('_', '-')} interval"
        samples = f"{self.simulations:,} samples of each size (seed {self.seed})"
        yield f"Analysis: {self.approach} approach, {interval}; {samples}"

    def _conclusion(self) -> str:
        (rows, low, high), sizes = self.required, self.table.index
        needed = "not found among these sizes"
        if rows is not None:
            limits = f"{low:,}" if low else f"under {sizes[0]:,}", f"{high:,}" if high else f"over {sizes[-1]:,}"
            needed = f"{rows:,} (95% simulation interval {' to '.join(limits)})"
        return f"Rows for {stated_percent(self.target)} power: {needed}"

    def _draw(self, ax: "Axes") -> "Axes":
        from matplotlib.ticker import PercentFormatter
        from scipy.stats import binomtest

        sizes, power, count = self.table.index.to_numpy(), self.table["power"].to_numpy(), self.simulations
        limits = [binomtest(round(each * count), count).proportion_ci(method="wilson") for each in power]
        reach = np.abs(np.transpose(limits) - power)
        ax.errorbar(sizes, power, reach, fmt="o", color=BLUE, capsize=3, label="Power, with 95% interval")
        ax.axhline(self.target, linestyle="--", label=f"Target, {stated_percent(self.target)}", **RULE)
        rows, low, high = self.required
        between = np.unique([*np.linspace(sizes[0], sizes[-1], 200), *sizes, rows or sizes[0]])
        ax.plot(between, power_curve(sizes, power, count, between), color=BLUE)
        if rows is not None:
            reached = power_curve(sizes, power, count, np.array([rows]))[0]
            ax.plot([rows, rows], [-0.02, reached], color=ORANGE, linewidth=1)
            ax.plot(rows, reached, "D", color=ORANGE, zorder=4, label=f"Needed: {rows:,} rows")
            ax.axvspan(low or sizes[0], high or sizes[-1], color=ORANGE, alpha=0.15, linewidth=0)
        if self.table["failed"].any():
            ax.plot(sizes, self.table["failed"] / count, "x:", color=VERMILION, label="Failed analyses")
        ax.set(xlabel="Sample size (rows)", ylabel="Power", ylim=(-0.02, 1.02))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        ax.legend(frameon=False)
        entitle(ax, self.label, doubtful=NOT_IDENTIFIED in self.label)
        return ax


class PowerSettings(Settings):
    rows: tuple[Annotated[int, Field(ge=2)], ...] = ()
    target: float = Field(default=0.8, gt=0, lt=1)
    simulations: int = Field(default=1000, ge=10)
    seed: int | None = Field(default=None, ge=0)
    workers: int | None = Field(default=None, ge=1)
    progress: bool | None = None


def find_power(study: Study, process: Process, effect: Hashable, settings: PowerSettings, options: Options) -> Power:
    seed = seed_or_new(settings.seed)
    pilot_rows = max(_CHECKING_ROWS, *settings.rows) if settings.rows else _SIZING_ROWS
    experiment = Experiment(study, process, _settled(study, process, options, pilot_rows), effect, seed)
    # A fault in the options is raised here, by one large sample, rather than counted as a failure in every one.
    pilot = experiment.analyse(pilot_rows, settings.simulations)
    details, name = pilot.details, _effect_name(pilot, effect)
    is_ratio = details.forms[name] == "ratio"
    truth = float(_truth(process, options, pilot).get(effect, np.nan))
    if not (sizes := sorted(set(settings.rows))):
        estimate, error = row_of(pilot.table, effect)[["estimate", "std_error"]]
        value = np.float64(estimate if np.isnan(truth) else truth)
        with np.errstate(all="ignore"):
            signal = abs(np.log(value) * estimate if is_ratio else value) / error
        sizes = sizes_to_try(float(signal), pilot_rows, options.level, settings.target)

    count = settings.simulations
    trials = run_trials(experiment, sizes, count, settings.workers, settings.progress)
    detected, failed, warned = np.array([np.array(trials[size], dtype=object).astype(bool).sum(0) for size in sizes]).T
    power = detected / count
    # Moved off 0 and 1, where the plain formula would claim that there is no error.
    share = np.clip(power, 0.5 / count, 1 - 0.5 / count)
    columns = {"power": power, "simulation_error": np.sqrt(share * (1 - share) / count)}
    required, remark = required_size(np.array(sizes), detected, count, settings.target)
    cautions = list(_cautions(trials))
    for text in cautions:
        warn(text)
    which = labels_in_words(pilot, question_of(keys_of(pilot.table.loc[[effect]])[0]))
    label = f"{details.labels[name]} ({name}, {which})" if which else f"{details.labels[name]} ({name})"
    return Power(
        effect=effect,
        label=f"{label}, {NOT_IDENTIFIED}" if name in details.unidentified else label,
        truth=truth,
        contrast=_contrast(pilot, name),
        approach=details.approach,
        inference=details.inference,
        level=details.level,
        target=settings.target,
        simulations=count,
        seed=seed,
        table=pd.DataFrame(columns | {"failed": failed, "warned": warned}, pd.Index(sizes, name="rows")),
        required=required,
        warnings=(*filter(None, [remark]), *cautions),
    )


def _settled(study: Study, process: Process, options: Options, rows: int) -> Options:
    """With the approach and the inference chosen once, so that every sample gets the same analysis."""
    if options.inference.method == "none":
        raise OptionError("Power needs intervals, which inference='none' does not give. Use inference='auto'.")
    with collecting(repeat=False), np.errstate(all="ignore"):
        compilation = compile_plans(run.situation_for(study, process.sample(rows, np.random.default_rng(0)), options))
        method = options.inference
        if isinstance(method, Automatic):
            method = resolve(compilation.program, method)
            method = method.replace(seed=None) if isinstance(method, Replicated) else method
    return options.replace(approach=compilation.approach.name, inference=method)


def _effect_name(pilot: Analysis, effect: Hashable) -> str:
    rows, name = pilot.table.index.tolist(), effect_of(effect) if effect else ""
    if effect in rows:
        return name
    if (reason := pilot.details.unidentified.get(name)) and pilot.identified:
        raise NotIdentifiedError(
            f"The graph does not identify {name!r}. {reason} To see how often the biased analysis finds an effect, "
            "give allow_unidentified=True."
        )
    if asked := [row for row in rows if effect_of(row) == name]:
        raise OptionError(
            f"{effect!r} is not one row of this analysis's table. Name the whole row, as in {asked[0]!r}."
        )
    names = dict.fromkeys(map(effect_of, rows))
    raise OptionError(f"The {pilot.approach} approach gives no effect {name!r}. {suggest(name, names)}")


def _truth(process: Process, options: Options, pilot: Analysis) -> Mapping[Hashable, float]:
    """Empty where the scenario cannot say. A rare-outcome analysis aims at the exact odds ratio."""
    details = pilot.details
    scale = "odds" if details.measure == "odds" else details.scale
    draw = None if details.draw == "conditional" else details.draw
    try:
        with collecting(repeat=False), np.errstate(all="ignore"):
            return dict(true_effects(process, options.replace(scale=scale, draw=draw, rare=False))["truth"].items())
    except OptionError:
        return {}


def _contrast(pilot: Analysis, name: str) -> str:
    form, details = pilot.details.forms[name], pilot.details
    if form == "proportion":
        return form
    return f"excess {details.contrast}" if form == "difference" and not is_additive(details.scale) else details.contrast


def _cautions(trials: Mapping[int, list[Trial]]) -> Iterator[str]:
    every = [trial for each in trials.values() for trial in each]
    for verb, texts in {
        "failed, and count as detecting nothing": Counter(trial.failure for trial in every if trial.failure),
        "gave a warning": Counter(trial.warning for trial in every if trial.warning),
    }.items():
        if texts:
            yield f"{texts.total():,} of {len(every):,} analyses {verb}. For example: {texts.most_common(1)[0][0]}"
