"""The power to detect an effect at each sample size, and the size needed."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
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
from causalmed.display.numbers import number, percent, ratio, stated_percent
from causalmed.display.styling import styled
from causalmed.estimands.effects import is_additive
from causalmed.inference.infer import resolve
from causalmed.options.analysis import Options
from causalmed.options.inference import Automatic, Replicated, seed_or_new
from causalmed.recommend.compilation import compile_plans
from causalmed.sensitivity.keys import row_of
from causalmed.simulation.process import Process
from causalmed.simulation.sizes import RequiredSize, required_size, sizes_to_try
from causalmed.simulation.trials import Experiment, Trial, run_trials
from causalmed.simulation.truth import true_effects
from causalmed.study import Study
from causalmed_graphs.errors import NotIdentifiedError, OptionError, suggest
from causalmed_graphs.helpful import with_fields_in_help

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
    """The effect in words, and its true value in the scenario as this `contrast`, such as a risk ratio."""
    truth: float
    """Its true value."""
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
    """The samples at each size, and the seed that repeats them."""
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
        from causalmed.simulation.power_plot import plot_power

        draw = partial(plot_power, self.table, self.simulations, self.target, self.required, self.label, ax)
        return styled(draw, ax, style)

    @property
    def notes(self) -> tuple[str, ...]:
        """All but the table, in words."""
        return (*heading(self), conclusion(self), *self.warnings)

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return power_page(self)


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
    experiment = Experiment(study, process, _settled(study, process, options, pilot_rows), seed)
    # A fault in the options is raised here, by one large sample, rather than counted as a failure in every one.
    pilot = experiment.analyse(pilot_rows, settings.simulations)
    details, name = pilot.details, _effect_name(pilot, effect)
    is_ratio = details.forms[name] == "ratio"
    truth = float(_truth(process, options, pilot).get(effect, np.nan))
    if not settings.rows:
        estimate, error = row_of(pilot.table, effect)[["estimate", "std_error"]]
        value = np.float64(estimate if np.isnan(truth) else truth)
        with np.errstate(all="ignore"):
            signal = abs(np.log(value) * estimate if is_ratio else value) / error
        sizes = sizes_to_try(float(signal), pilot_rows, options.level, settings.target)
    else:
        sizes = sorted(set(settings.rows))

    count = settings.simulations
    trials = run_trials(experiment, effect, float(is_ratio), sizes, count, settings.workers, settings.progress)
    detected, failed, warned = np.array([np.array(trials[size], dtype=object).astype(bool).sum(0) for size in sizes]).T
    power = detected / count
    # Moved off 0 and 1, where the plain formula would claim that there is no error.
    share = np.clip(power, 0.5 / count, 1 - 0.5 / count)
    columns = {"power": power, "simulation_error": np.sqrt(share * (1 - share) / count)}
    required, remark = required_size(np.array(sizes), detected, count, settings.target)
    cautions = list(_cautions(trials))
    for text in cautions:
        warn(text)
    which = ", ".join(f"{k}={v}" for k, v in zip(pilot.table.index.names[:-1], _keys(effect), strict=False))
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


def _keys(effect: Hashable) -> tuple[Hashable, ...]:
    return effect if isinstance(effect, tuple) else (effect,)


def _effect_name(pilot: Analysis, effect: Hashable) -> str:
    rows, name = pilot.table.index.tolist(), str(_keys(effect)[-1]) if effect else ""
    if effect in rows:
        return name
    if (reason := pilot.details.unidentified.get(name)) and pilot.identified:
        raise NotIdentifiedError(
            f"The graph does not identify {name!r}. {reason} To see how often the biased analysis finds an effect, "
            "give allow_unidentified=True."
        )
    if asked := [row for row in rows if _keys(row)[-1] == name]:
        raise OptionError(
            f"{effect!r} is not one row of this analysis's table. Name the whole row, as in {asked[0]!r}."
        )
    names = dict.fromkeys(_keys(row)[-1] for row in rows)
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


def power_page(power: "Power") -> Iterator[Block]:
    title, *facts = heading(power)
    yield Text(title, "alert" if NOT_IDENTIFIED in title else "title")
    yield from map(Text, facts)
    rows = [
        Row([f"{size:,}", f"{number(100 * share)}%", percent(error), f"{failed:,}", f"{warned:,}"])
        for size, share, error, failed, warned in power.table.itertuples(name=None)
    ]
    yield Grid(["Rows", "Power", "Simulation SE", "Analyses that failed", "Analyses that warned"], rows, [True] * 5)
    yield Text(conclusion(power))
    yield Remarks("Warning", power.warnings)


def heading(power: "Power") -> list[str]:
    truth = ratio(power.truth) if "ratio" in power.contrast else number(power.truth)
    kind = power.inference.replace("_", "-")
    return [
        f"Power to detect: {power.label}",
        *([f"True value: {truth} ({power.contrast})"] if truth else []),
        f"Analysis: {power.approach} approach, {stated_percent(power.level)} {kind} interval; "
        f"{power.simulations:,} samples of each size (seed {power.seed})",
    ]


def conclusion(power: "Power") -> str:
    (rows, low, high), sizes = power.required, power.table.index
    needed = "not found among these sizes"
    if rows is not None:
        limits = f"{low:,}" if low else f"under {sizes[0]:,}", f"{high:,}" if high else f"over {sizes[-1]:,}"
        needed = f"{rows:,} (95% simulation interval {' to '.join(limits)})"
    return f"Rows for {stated_percent(power.target)} power: {needed}"
