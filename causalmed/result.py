"""A result, and a comparison of results. Each holds its findings, and the layers below do the work."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeAlias

import pandas as pd

import causalmed
from causalmed.analysis.analysis import Analysis
from causalmed.analysis.ratio_inputs import with_ratio_inputs
from causalmed.core.arguments import ArgumentError, guided
from causalmed.core.notices import collecting
from causalmed.display.blocks import Block
from causalmed.display.conventions import StyleName, conventions_of
from causalmed.display.diagram import Diagram
from causalmed.display.displayed import Tabulated
from causalmed.display.styling import styled
from causalmed.display.words import capital
from causalmed.options.habits import OF_A_RESULT
from causalmed.report import sensitivities
from causalmed.report.figures.diagrams import result_diagram
from causalmed.report.pages import comparison_page, result_page
from causalmed.report.tables.grids import labelled_table
from causalmed.report.tables.regressions import regressions
from causalmed.report.tables.summary import Layout, Summary, summarise
from causalmed.report.tables.table_one import description_of, with_description
from causalmed.report.text.methods import Methods, methods_of
from causalmed.results import contrasts
from causalmed.results.description import Description
from causalmed.results.details import Details
from causalmed.results.findings import pair_of
from causalmed.results.measurement import Measurement
from causalmed.results.models import FittedModel
from causalmed.results.plan import CompiledPlan
from causalmed.results.saving import read_result, write_result
from causalmed.results.sensitivity import Sensitivity
from causalmed.results.simultaneous import simultaneous
from causalmed.results.weights import WeightSummary
from causalmed.sensitivity.running import analysed
from causalmed_graphs.errors import DataError, OptionError
from causalmed_graphs.helpful import with_fields_in_help

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Numbers: TypeAlias = float | Sequence[float]
Names: TypeAlias = str | Sequence[str]
PlotKind: TypeAlias = Literal["forest", "decomposition", "time", "exposure", "moderator", "means", "weights", "balance"]
Matrix: TypeAlias = Mapping[Any, Mapping[Any, float]] | pd.DataFrame


def _found(name: str) -> Any:
    """A part of a result's findings, which can be read and not set."""
    return property(attrgetter(f"_analysis.{name}"))


@with_fields_in_help
class Result(Tabulated):
    """What `Study.estimate` returns: the effects, the models behind them, and all that puts them in doubt.

    Args:
        analysis: What was found. `Study.estimate` and `Result.load` make a result; there is no need to call this.

    Example:
        >>> result.table.columns.tolist()
        ['estimate', 'std_error', 'conf_low', 'conf_high', 'p_value']
    """

    study: "causalmed.Study" = _found("study")
    """The study that was analysed."""
    options: Mapping[str, Any] = _found("options")
    """The arguments of `estimate` that reproduce it, with the approach, the scale and any seed filled in."""
    table: pd.DataFrame = _found("table")
    """A row for each effect. With several questions, the index also holds what differs between them."""
    means: pd.DataFrame = _found("means")
    """The counterfactual means that the effects compare."""
    models: Mapping[str, FittedModel] = _found("models")
    """The fitted regressions, by name."""
    weights: Mapping[str, WeightSummary] = _found("weights")
    """The weights that the approach derived, by name, with their diagnostics."""
    plan: CompiledPlan = _found("plan")
    """The regressions, weights and averages that were computed."""
    details: Details = _found("details")
    """What was compared, and how."""
    warnings: tuple[str, ...] = _found("warnings")
    """What puts the numbers in doubt."""
    notes: tuple[str, ...] = _found("notes")
    """What was inferred or chosen for the user."""
    replicates: pd.DataFrame | None = _found("replicates")
    """Each bootstrap or simulation replicate of the table's rows."""
    moderator_curve: pd.DataFrame | None = _found("moderator_curve")
    """The effects and their limits at evenly spaced values of a numeric moderator, which the plot runs through."""
    versions: Mapping[str, str] = _found("versions")
    """The versions of Python and of the libraries that were used."""
    checks: pd.DataFrame = _found("checks")
    """A row for each check of each model: `node`, `check`, `p_value`, `shift`, `flagged` and `advice`."""
    check_points: pd.DataFrame | None = _found("check_points")
    """What `plot_checks` draws: the data beside the fit, in groups of rows, for the checks that found the most."""
    measurement: Measurement | None = _found("measurement")
    """The loadings, reliability and fit of each latent node, as a table for a paper; None without such a node."""
    approach: str = _found("approach")
    """The name of the approach that was used."""
    scale: str = _found("scale")
    """The scale of the effects, such as "additive"."""
    identified: bool = _found("identified")
    """False if the table holds an effect that the graph does not identify."""

    _habits = OF_A_RESULT

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the table's rows, on the scale of their estimates. Its diagonal is `std_error` squared."""
        return contrasts.covariance(self._analysis)

    def part(self, *, exposure: str | None = None, outcome: str | None = None) -> "Result":
        """Of a study with several exposures or outcomes, the result that one pair's own study would give.

        Args:
            exposure: The exposure's name, if there are several.
            outcome: The outcome's name, if there are several.

        Returns:
            A result like any other, with its own models, checks and sensitivity analyses.
        """
        return Result(pair_of(self._analysis, exposure, outcome))

    def contrast(self, a: Hashable, b: Hashable) -> pd.Series:
        """Compare two rows of the table: their difference, or their quotient if they are ratios.

        Args:
            a: A row's label, such as "through[sleep]", or a tuple such as (24, "tnie") if there are several questions.
            b: The row to compare it with.

        Returns:
            The table's columns for the comparison. With a bootstrap, the interval comes from the replicates.

        Example:
            >>> result.contrast("tnie", "pnde").index.tolist()
            ['estimate', 'std_error', 'conf_low', 'conf_high', 'p_value']
        """
        return contrasts.contrast(self._analysis, a, b)

    def test(self, rows: Hashable | Iterable[Hashable]) -> pd.Series:
        """Wald's test that all of these rows are null. Ratios are tested on the log scale.

        Args:
            rows: Labels of the table's rows. An effect's name alone stands for its rows in every question.

        Returns:
            The `statistic`; `df`, the number of rows that the others do not imply; and the `p_value`. That comes
            from the chi-squared distribution, or from F with clusters, a survey design or imputation.

        Example:
            >>> int(result.test(["pnde", "tnie", "te"])["df"])
            2
        """
        return contrasts.joint_test(self._analysis, rows)

    def simultaneous(self, rows: Hashable | Iterable[Hashable] | None = None) -> pd.DataFrame:
        """Intervals and p-values that allow for the number of rows that are read.

        The intervals cover all of their effects at once, and each p-value is adjusted likewise, by the single-step
        max-t method (Hothorn, Bretz and Westfall 2008). Correlated rows cost less than under Bonferroni's rule.

        Args:
            rows: As `test` takes them, so that an effect's name stands for its row in every question. By default,
                every row but the proportions.

        Returns:
            Those rows of the table, with wider limits and adjusted p-values.

        Example:
            >>> result.simultaneous(["pnde", "tnie"]).index.tolist()
            ['pnde', 'tnie']
        """
        return simultaneous(self._analysis, rows)

    def e_values(self, *, effects: Names | None = None, rare: bool | None = None, data: object = None) -> Sensitivity:
        """How strong a hidden confounder would have to be to explain away each effect, and its interval.

        Args:
            effects: The rows to analyse, such as ["pnde", "tnie"]. By default, those that the method suits.
            rare: Whether an odds ratio or hazard ratio can stand for a risk ratio. By default it does when at most 15%
                have the outcome.
            data: The table that was analysed. Only a loaded result can need it.

        Returns:
            A table with a reading in words, which can be plotted, exported and put in the report.

        Example:
            >>> "tnie" in result.e_values().table.index
            True
        """
        from causalmed.sensitivity.e_values import e_values

        return analysed(e_values, self._analysis, effects, rare, data)

    def omitted_confounder(
        self,
        *,
        exposure: Numbers | None = None,
        mediator: Numbers | Mapping[str, Numbers] | None = None,
        outcome: Numbers | None = None,
        benchmark: Names | None = None,
        times: Numbers | None = None,
        effects: Names | None = None,
        data: object = None,
    ) -> Sensitivity:
        """The effects if a confounder of stated strength had been measured too, and the strength that removes them.

        Args:
            exposure: Its partial correlation with the exposure, given the measured confounders. By default 0; or 0.3
                in a study with no mediator. Each of the three may be a list, and every combination is tried.
            mediator: The same with each mediator, given the exposure too; 0.3 by default. A mapping gives each its own.
            outcome: The same with the outcome, given the mediators too; 0.3 by default.
            benchmark: In place of these, a measured confounder to take them from; or several to try.
            times: How many times as much of each node it explains as the benchmark does. By default 1, 2 and 3.
            effects: The rows to analyse, such as ["pnde", "tnie"]. By default, all but the proportions and parts.
            data: The table that was analysed. Only a loaded result can need it.

        Returns:
            A table with a reading in words, the `robustness` values, and a contour plot.

        Example:
            >>> len(result.omitted_confounder(benchmark="age", times=[1, 2]).table.loc["tnie"])
            2
        """
        from causalmed.sensitivity.omitted_confounder import Asked, omitted_confounder

        asked = Asked(exposure, mediator, outcome, benchmark, times)
        return analysed(omitted_confounder, self._analysis, asked, effects, data)

    def bounding_factors(
        self,
        rr_outcome: Numbers = (1.25, 1.5, 2, 3, 5),
        rr_exposure: Numbers = (1.25, 1.5, 2, 3, 5),
        *,
        effects: Names | None = None,
        rare: bool | None = None,
        data: object = None,
    ) -> Sensitivity:
        """The natural effects, moved as far towards 1 as a hidden mediator-outcome confounder could move them.

        Args:
            rr_outcome: The most that the confounder multiplies the outcome's risk, given exposure and mediator.
            rr_exposure: The most that the exposure multiplies the chance of a value of the confounder, given the
                mediator.
            effects: The rows to analyse, such as ["pnde", "tnie"]. By default, those that the method suits.
            rare: As for `e_values`.
            data: The table that was analysed. Only a loaded result can need it.

        Returns:
            A table with a reading in words, which can be plotted, exported and put in the report.
        """
        from causalmed.sensitivity.e_values import bounding_factors

        return analysed(bounding_factors, self._analysis, rr_outcome, rr_exposure, effects, rare, data)

    def error_correlation(
        self, rho: Numbers | None = None, *, effects: Names | None = None, data: object = None
    ) -> Sensitivity:
        """The effects if the mediator's and the outcome's errors had the correlation ρ.

        Args:
            rho: The correlations to try. By default, -0.9 to 0.9 in steps of 0.1.
            effects: The rows to analyse, such as ["pnde", "tnie"]. By default, those that the method suits.
            data: The table that was analysed. Only a loaded result can need it.

        Returns:
            A table with a reading in words, which can be plotted, exported and put in the report.
        """
        from causalmed.sensitivity.error_correlation import error_correlation

        return analysed(error_correlation, self._analysis, rho, effects, data)

    def measurement_error(
        self,
        variable: str,
        *,
        error_sd: Numbers | None = None,
        misclassification: Matrix | Sequence[Matrix] | None = None,
        method: Literal["auto", "calibration", "simex"] = "auto",
        simulations: int | None = None,
        seed: int | None = None,
        effects: Names | None = None,
        data: object = None,
    ) -> Sensitivity:
        """The effects, corrected for error in the exposure, a mediator or a confounder.

        Args:
            variable: The node that is measured with error.
            error_sd: For a measurement, the standard deviation of its error; or several to try.
            misclassification: For a category, `{true level: {recorded level: probability}}`, or a table with a row for
                each true level; or a list of these to try.
            method: "calibration" or "simex". "auto" takes regression calibration wherever it applies.
            simulations: How many tables SIMEX simulates at each step, 50 by default.
            seed: For SIMEX. By default one is drawn, and reported.
            effects: The rows to analyse, such as ["pnde", "tnie"]. By default, those that the method suits.
            data: The table that was analysed. Only a loaded result can need it.

        Returns:
            A table with a reading in words, which can be plotted, exported and put in the report.
        """
        from causalmed.sensitivity.measurement_error import measurement_error

        return analysed(
            measurement_error,
            self._analysis,
            variable,
            error_sd,
            misclassification,
            method,
            simulations,
            seed,
            effects,
            data,
        )

    def tipping_point(
        self,
        column: str | None = None,
        shifts: Numbers | None = None,
        *,
        effects: Names | None = None,
        data: object = None,
    ) -> Sensitivity:
        """The effects if the missing values were higher or lower than imputed, and where the conclusion changes.

        Args:
            column: The node whose missing values are shifted. By default the outcome, or the only incomplete node.
            shifts: The amounts, as in `Impute(shift=...)`. By default seven, out to about 1.5 standard deviations each
                way; or to 1.5 on the log scale or in log odds.
            effects: The rows to analyse. By default the direct, indirect and total effects.
            data: The table that was analysed. Only a loaded result can need it.

        Returns:
            Each effect at each shift, with its `tipping_point`, a reading in words and a plot.

        Example:
            >>> gaps = data.assign(score=data["score"].mask(data.index < 200))
            >>> imputed = study.estimate(gaps, missing=cm.Impute(imputations=10, seed=1))
            >>> len(imputed.tipping_point("score", [-1, 1]).table.loc["te"])
            3
        """
        from causalmed.sensitivity.shifts import tipping_point

        return analysed(tipping_point, self._analysis, column, shifts, effects, data)

    def independence_tests(self, *, data: object = None) -> Sensitivity:
        """Test on the data each independence that the graph implies.

        Args:
            data: The table that was analysed. Only a loaded result can need it.

        Returns:
            A table with a reading in words, which can be plotted, exported and put in the report.
        """
        from causalmed.sensitivity.independence import independence_tests

        return analysed(independence_tests, self._analysis, data)

    def summary(
        self,
        effects: Names | None = None,
        digits: int | None = None,
        *,
        averages: bool = False,
        p_values: bool | None = None,
        labels: Mapping[str, str] | None = None,
        caption: str | None = None,
        across: str | None = None,
        style: StyleName = None,
    ) -> Summary:
        """The table for a paper: each effect under its name in words, as "1.45 (1.21 to 1.74)".

        Args:
            effects: The rows, in order, such as ["te", "pnde", "tnie"]; or "all". By default the total, direct and
                indirect effects, any parts of the indirect effect, and the proportion mediated. "average_direct" and
                "average_indirect" are the means of the pure and the total natural effects.
            digits: The decimals of every number. By default they follow the size of the estimates.
            averages: Add the two average effects, which R's mediation package reports.
            p_values: Add a column of p-values. By default only APA style has one.
            labels: Your own names for some rows, such as {"tnie": "Indirect effect"}.
            caption: Your own caption.
            across: A level of the table's index, such as "subgroup" or "effect", whose values become columns.
            style: "apa" for the conventions of psychology's journals.

        Returns:
            The table, which prints, and writes itself as text, HTML, Markdown, LaTeX, Excel and Word.

        Example:
            >>> result.summary(["te", "tnie"], digits=2).table["label"].tolist()
            ['Total effect', 'Total natural indirect effect']
        """
        layout = Layout(effects, digits, averages, p_values, labels, caption, across, conventions_of(style))
        return summarise({"": self._analysis}, layout)

    def regressions(
        self, digits: int | None = None, *, models: Names | None = None, style: StyleName = None
    ) -> Summary:
        """The fitted models side by side, with n, R² and F, or the counterparts that their families have.

        Args:
            digits: The decimals of every number.
            models: The columns, by their names in `models`. By default, every model that has coefficients.
            style: "apa" for the conventions of psychology's journals, with stars.

        Returns:
            The table, which prints, and writes itself as text, HTML, Markdown, LaTeX, CSV, Excel and Word.

        Example:
            >>> result.regressions().table.index.names
            FrozenList(['model', 'term'])
        """
        return regressions(self._analysis, models, digits, conventions_of(style))

    def describe(self, *, style: StyleName = None) -> Description:
        """Table 1 of the data that were analysed. A saved result keeps it.

        Args:
            style: "apa" for the table of psychology's journals: means, standard deviations and correlations.

        Returns:
            What `Study.describe` gives for the same data and subset.
        """
        if self.details.from_moments:
            raise DataError("This result is of a covariance matrix, which has no rows to describe. Cite its source.")
        if (description := description_of(self._analysis)) is None:
            raise DataError("This result was saved without its Table 1. Use result.study.describe(data).")
        if conventions_of(style).correlates and description.correlations is None:
            raise DataError("This result was saved without correlations. Use result.study.describe(data, style='apa').")
        return replace(description, style=style)

    def methods(self, *, sensitivity: Sensitivity | Iterable[Sensitivity] | bool = False) -> Methods:
        """The statistical methods as a paragraph for a paper, with its references.

        Args:
            sensitivity: The sensitivity analyses that you ran, to be mentioned. True stands for the E-values.

        Returns:
            The `paragraph` and its `references`, which print together.
        """
        if sensitivity is True:
            return methods_of(self._analysis, sensitivities.with_e_values(self._analysis, True)[0])
        return methods_of(self._analysis, sensitivities.passed(self._analysis, sensitivity))

    def plot(
        self,
        kind: PlotKind | None = None,
        ax: "Axes | None" = None,
        *,
        effects: Names | None = None,
        weights: str | None = None,
        node: str | None = None,
        **question: object,
    ) -> "Axes | Figure":
        """Draw the effects, or the weights behind them.

        Args:
            kind: "forest", "decomposition", "time", "exposure", "moderator", "means", "weights" or "balance". By
                default a curve if only the time, a continuous exposure or a moderator varies; otherwise a forest plot.
            ax: The axes to draw on. By default, those of a new figure.
            effects: The rows to draw in a forest plot or a curve, such as ["pnde", "tnie"].
            weights: For "weights" and "balance", a name in `weights`. By default the last.
            node: For "means", the mediator whose means to draw along the moderator. By default, the outcome's.
            **question: Which of several questions to draw, by the table's index, such as `subgroup="north"`. Also
                matplotlib's usual arguments: `figsize`, `dpi`, `title`, `xlabel`, `ylabel`, `xlim`, `ylim`,
                `xscale`, `yscale`, `xticks`, `yticks`, `color` (one, or a list), `alpha`, `marker`, `markersize`,
                `markerfacecolor`, `markeredgecolor`, `linewidth`, `linestyle`, `fontsize`, `fontfamily`, `grid`
                and `legend`.

        Returns:
            The axes. Several exposures or outcomes have a panel each, and then it is the figure, whose `axes` are
            those panels. Either is saved with `.figure.savefig(path)`.
        """
        from causalmed.report.figures.plots import Request, plot, question_and_style

        chosen, style = question_and_style(question, self.table.index.names)
        return plot(self._analysis, Request(kind, chosen, effects, weights, node), ax, style)

    def plot_checks(self, node: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the data beside each working model, for the checks that found the most.

        Args:
            node: Draw only this node's checks.
            ax: Axes on which to draw the first panel alone. By default every panel is drawn in a new figure.

        Returns:
            The figure, with the flagged checks first.
        """
        from causalmed.report.figures.check_plots import plot_checks

        with collecting():  # Each panel may give the same warning.
            return plot_checks(self._analysis, node, ax)

    def diagram(
        self,
        show: Literal["effects", "coefficients"] = "effects",
        *,
        font: str | None = None,
        font_size: float | None = None,
        colours: str | Mapping[str, str] | None = None,
        direction: Literal["right", "down", "LR", "TB"] | None = None,
        size: float | tuple[float, float] | None = None,
        items: bool | None = None,
        **question: object,
    ) -> Diagram:
        """The study's graph with the effects listed below it, or a path diagram with the models' coefficients.

        Args:
            show: "effects", or "coefficients" for the path diagram.
            font: The name of an installed font, such as "Times New Roman".
            font_size: In points, 12 by default.
            colours: "grey" for print; or the colours of some roles and routes, such as {"mediator": "teal"}.
            direction: "right" (the default) or "down".
            size: The width in inches to scale the drawing to, or a width and a height to fit it in.
            items: Draw the items of each latent node.
            **question: Which of several questions to show, such as `horizon=24`. By default the first.

        Returns:
            The diagram, which a notebook shows, and which saves itself as SVG, PDF or PNG.

        Example:
            >>> result.diagram("coefficients", colours="grey", size=5).svg()[:4]
            '<svg'
        """
        style = {"font": font, "font_size": font_size, "colours": colours, "direction": direction, "size": size}
        return result_diagram(self._analysis, show, items=items, **style, **question)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        sensitivity: Sensitivity | Iterable[Sensitivity] | bool = True,
        appendix: bool = False,
        style: StyleName = None,
    ) -> None:
        """Write some four pages: the finding, the diagram, Table 1, the effects, what is in doubt, and the methods.

        Args:
            path: A name that ends with .html, for a page that needs no network, or with .docx, for Word.
            sensitivity: This result's own sensitivity analyses, to show beside the E-values. False leaves all out.
            appendix: Add every estimate, model and check, the AGReMA checklist and the study file.
            style: "apa" for the conventions of psychology's journals.
        """
        from causalmed.report.document import write_report

        write_report(self._analysis, path, sensitivity, conventions_of(style), with_appendix=appendix)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON, with all that its report needs. The rows of the data are not saved.

        Args:
            path: The file, which `Result.load` reads.
        """
        write_result(path, with_description(with_ratio_inputs(self._analysis)))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Read a result that `save` wrote.

        Args:
            path: The file.

        Returns:
            The result, without the rows of its data.
        """
        return Result(read_result(path, Analysis, causalmed.Study.from_dict))

    def __getitem__(self, row: object) -> NoReturn:
        raise ArgumentError(f"A result's rows are in its table. Use result.table.loc[{row!r}].")

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return result_page(self._analysis, whole=whole)

    def _exported(self) -> pd.DataFrame:
        return labelled_table(self.table, [self._analysis])


def analysis_of(result: Result) -> Analysis:
    """The findings that a result holds, with what they were computed from."""
    return result._analysis


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabulated):
    """What `Study.compare` returns: the result of every eligible approach, and one table of them all."""

    table: pd.DataFrame
    """The results' tables, with the approach first in the index, and a column that names each row's estimand."""
    results: Mapping[str, Result]
    """In order of recommendation."""
    excluded: Mapping[str, str]
    """The approaches that were not eligible, or that failed, each with the reason."""
    notes: tuple[str, ...]
    """Where the approaches estimate different things."""

    def __class_getitem__(cls, kind: object) -> type["Comparison"]:
        """`Comparison[Result]` is a valid annotation."""
        return cls

    def summary(self, effects: Names | None = None, digits: int | None = None, **layout: Any) -> Summary:
        """The table for a paper, with a column for each approach.

        Args:
            effects: The rows, as for `Result.summary`.
            digits: The decimals of every number.
            **layout: The other arguments of `Result.summary`.

        Returns:
            The table.
        """
        named = {capital(each.details.approach_title.removeprefix("the ")): each for each in self.results.values()}
        return summary(named if len(named) == len(self.results) else self.results, effects, digits, **layout)

    def plot(self, ax: "Axes | None" = None, *, effects: Names | None = None, **question: object) -> "Axes":
        """Draw the approaches side by side.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
            effects: The rows to draw. By default the controlled, direct, indirect and total effects.
            **question: One of several questions, such as `horizon=24`; and matplotlib's arguments, as for
                `Result.plot`.

        Returns:
            The axes.
        """
        from causalmed.report.figures.plots import plot_comparison, question_and_style

        chosen, style = question_and_style(question, self.table.index.names)
        return styled(lambda: plot_comparison(_analyses(self.results), ax, effects, chosen), ax, style)

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return comparison_page(_analyses(self.results), self.excluded, self.notes, whole=whole)

    def _exported(self) -> pd.DataFrame:
        return labelled_table(self.table, _analyses(self.results).values())


@guided
def summary(
    results: Mapping[str, Result] | Sequence[Result],
    effects: Names | None = None,
    digits: int | None = None,
    *,
    averages: bool = False,
    p_values: bool | None = None,
    labels: Mapping[str, str] | None = None,
    caption: str | None = None,
    across: str | None = None,
    style: StyleName = None,
) -> Summary:
    """Several results side by side, in one table for a paper.

    Args:
        results: Each result under the header of its column; or a list, whose columns are numbered.
        effects: The rows. A result that lacks one has an empty cell.
        digits: The decimals of every number.
        averages: Add the average direct and indirect effects.
        p_values: Add a column of p-values for each result.
        labels: Your own names for some rows.
        caption: Your own caption.
        across: A level of the tables' index whose values become columns.
        style: "apa" for the conventions of psychology's journals.

    Returns:
        The table, as `Result.summary` gives it.

    Example:
        >>> cm.summary({"Main": result, "Again": result}, "te").table.index.tolist()
        [('Main', 'te'), ('Again', 'te')]
    """
    if isinstance(results, list | tuple):
        results = {f"Model {number}": each for number, each in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Result) for r in results.values()):
        raise OptionError("Give the results in a list, or by name, as in summary({'Women': first, 'Men': second}).")
    named = _analyses(results)
    if len(named) < len(results) or (len(named) > 1 and not all(named)):
        raise OptionError("Each result needs a name of its own, for the header of its column.")
    return summarise(named, Layout(effects, digits, averages, p_values, labels, caption, across, conventions_of(style)))


def _analyses(results: Mapping[str, Result]) -> dict[str, Analysis]:
    return {str(name): each._analysis for name, each in results.items()}
