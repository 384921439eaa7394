"""Simulated studies: draw a sample, analyse it, and see whether the interval excludes no effect."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from causalmed.analysis import run
from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import collecting
from causalmed.core.progress import progress_bar
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import FAMILIES
from causalmed.options.analysis import Impute, Options
from causalmed.options.inference import Replicated
from causalmed.recommend.approach import APPROACHES, Approach
from causalmed.results.rows import effect_of, row_of
from causalmed.simulation.process import Process
from causalmed.study import Study
from causalmed_graphs.errors import DataError, FitError, OptionError

#: A run that would take longer than this, in seconds, is worth starting workers for.
_LONG = 8.0
_BLOCK = 10


class Trial(NamedTuple):
    detected: bool = False
    failure: str | None = None
    warning: str | None = None


@dataclass(frozen=True)
class Experiment:
    study: Study
    process: Process
    options: Options
    effect: Hashable
    seed: int
    #: A worker is a new process, which knows nothing of the plug-ins that were registered in this one.
    families: Mapping[str, Family] = field(default_factory=lambda: dict(FAMILIES.plugins))
    approaches: Mapping[str, Approach] = field(default_factory=lambda: dict(APPROACHES.plugins))

    def analyse(self, rows: int, number: int) -> Analysis:
        """Each sample has a seed of its own, so it is the same whichever worker draws it."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(rows, number)))
        options = self.options
        with collecting(repeat=False) as notices, np.errstate(all="ignore"):
            table = self.process.sample(rows, rng)
            if isinstance(method := options.inference, Replicated):
                seed = int(rng.integers(2**32)) if method.seed is None else method.seed
                options = options.replace(inference=method.replace(seed=seed, workers=1, progress=False))
            if isinstance(how := options.missing, Impute) and how.seed is None:
                options = options.replace(missing=how.replace(seed=int(rng.integers(2**32))))
            # Not `estimate`, whose cautions are about how to read one result, and say nothing about power.
            tables = run.tables_of(self.study, table, options).complete
            return replace(run.analyse_tables(self.study, tables, options), warnings=tuple(notices.warnings))

    def trials(self, rows: int, numbers: range) -> list[Trial]:
        FAMILIES.plugins.update(self.families)
        APPROACHES.plugins.update(self.approaches)
        return [self._trial(rows, number) for number in numbers]

    def _trial(self, rows: int, number: int) -> Trial:
        try:
            result = self.analyse(rows, number)
        except (DataError, FitError, OptionError) as error:
            return Trial(failure=str(error))
        if self.effect not in result.table.index:
            return Trial(failure=f"The sample lacks a level that {self.effect!r} needs.")
        null = result.details.effects[effect_of(self.effect)].null
        low, high = row_of(result.table, self.effect)[["conf_low", "conf_high"]]
        if np.isnan([low, high]).any():
            return Trial(failure="The interval is undefined.")
        return Trial(bool(low > null or high < null), warning=next(iter(result.warnings), None))


def run_trials(
    experiment: Experiment, sizes: Sequence[int], simulations: int, workers: int | None, progress: bool | None
) -> dict[int, list[Trial]]:
    from joblib import Parallel, delayed

    started = perf_counter()
    trials = {rows: experiment.trials(rows, range(1)) for rows in sizes}
    is_long = (perf_counter() - started) * simulations > _LONG
    blocks = [(rows, range(simulations)[k : k + _BLOCK]) for k in range(1, simulations, _BLOCK) for rows in sizes]
    with (
        Parallel(n_jobs=workers or (-1 if is_long else 1), return_as="generator") as parallel,
        progress_bar(len(sizes) * (simulations - 1), progress) as advance,
    ):
        done = parallel(delayed(experiment.trials)(*block) for block in blocks)
        for (rows, _), block in zip(blocks, done, strict=True):
            trials[rows] += block
            advance(len(block))
    return trials
