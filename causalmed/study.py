"""The study that a user declares, and all that can be asked of it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from causalmed.analysis import comparison, run
from causalmed.analysis.joining import joined_plan
from causalmed.analysis.pairs import naming
from causalmed.core.notices import collecting, warn
from causalmed.core.settings import located_under, refusal
from causalmed.display.blocks import Block
from causalmed.display.diagram import Diagram
from causalmed.display.displayed import Displayed
from causalmed.estimands.worlds import DrawKind
from causalmed.files.study_files import read_study_file, write_study_file
from causalmed.options.analysis import Impute, Options, Scale, Split
from causalmed.options.declaration import Declaration, as_mapping, options_for
from causalmed.options.habits import OF_A_STUDY
from causalmed.options.inference import Inference
from causalmed.options.sampling import Design
from causalmed.recommend.compilation import compile_plans
from causalmed.recommend.recommendation import Recommendation, check_settings, for_every_pair, recommend_with_families
from causalmed.recommend.validation import check_study
from causalmed.report.figures.diagrams import study_diagram
from causalmed.report.pages import study_page
from causalmed.report.tables.table_one import describe
from causalmed.result import Comparison, Result
from causalmed.results.description import Description
from causalmed.results.plan import CompiledPlan
from causalmed.screening.run import screen
from causalmed.screening.screen import Screen
from causalmed_graphs import exchange
from causalmed_graphs.arrows import Edges
from causalmed_graphs.errors import DataError, suggest
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node

if TYPE_CHECKING:
    import networkx as nx


_KEYS = ("version", "nodes", "edges", "design", "data", "analysis")


class Study(Declaration, Displayed):
    """A mediation study, declared as a graph. Start with `identify`, `recommend` or `estimate`.

    Args:
        *nodes: The exposures and outcomes, with any mediators and confounders.
        edges: The arrows, as pairs or dagitty text. By default every node points at every later one.
        design: How the rows were sampled: a `Design`, or a mapping such as {"weights": "weight"}.
        data: The path of a table, for calls that are given none.
        analysis: Defaults for the arguments of `estimate`.

    Example:
        >>> study = cm.Study(cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))
        >>> study.estimate(cm.datasets.load("cohort")).approach
        'regression'
    """

    _habits = OF_A_STUDY

    def __init__(
        self,
        *nodes: Node | Mapping[str, object],
        edges: Edges | None = None,
        design: Design | Mapping[str, object] | None = None,
        data: str | os.PathLike[str] | None = None,
        analysis: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(*nodes, edges=edges, design=design, data=data, analysis=analysis)
        check_study(self.graph, self.design)

    def recommend(self, data: object = None, **options: object) -> Recommendation:
        """Rank the approaches, with a reason for each.

        Args:
            data: A table or a file. With one, the sample's size, overlap and values count too.
            **options: Arguments of `estimate`.

        Returns:
            The best approach, the other eligible ones, and what in the data is worth knowing.

        Example:
            >>> study.recommend(data).best
            'regression'
        """
        chosen = options_for(self, options)
        with collecting(), np.errstate(all="ignore"):
            situations = run.situations_for(self, data, chosen)
            return for_every_pair({pair: recommend_with_families(each) for pair, each in situations.items()})

    def compile(self, data: object = None, **options: object) -> CompiledPlan:
        """List the regressions, weights and averages that `estimate` would compute.

        Args:
            data: A table or a file. By default, the study's own file.
            **options: Arguments of `estimate`.

        Returns:
            The plan, which prints. It has the names by which `formulas` knows the models.
        """
        chosen = options_for(self, options)
        with collecting(), np.errstate(all="ignore"):
            situations = run.situations_for(self, self._source(data), chosen)
            plans = {}
            for pair, situation in situations.items():
                with naming(pair) if len(situations) > 1 else nullcontext():
                    plans[pair] = compile_plans(situation).describe()
            return joined_plan(plans)

    def estimate(
        self,
        data: object = None,
        *,
        approach: str | None = None,
        scale: Scale | None = None,
        at: Literal["mean"] | Mapping[str, Level] | None = None,
        rare: bool | None = None,
        draw: DrawKind | None = None,
        horizon: float | Sequence[float] | None = None,
        measure: Literal["risk", "rmst", "time_lost"] | None = None,
        inference: str | Mapping[str, object] | Inference | None = None,
        level: float | None = None,
        missing: Literal["error", "drop", "dropout"] | Mapping[str, object] | Impute | None = None,
        imputations: str | None = None,
        landmark: float | None = None,
        subset: str | None = None,
        by: str | None = None,
        population: object = None,
        variation: Literal["within", "between"] | None = None,
        moderator: str | Sequence[str] | Mapping[str, Sequence[Level]] | None = None,
        split: Split | None = None,
        estimand: Literal["effect", "disparity"] | None = None,
        formulas: Mapping[str, str] | None = None,
        truncate: float | None = None,
        allow_unidentified: bool | None = None,
        checks: bool | None = None,
        **settings: object,
    ) -> Result:
        """Estimate the effects that the graph identifies.

        Args:
            data: A pandas, Polars or Arrow table, a file, or a list of imputed ones. By default, the study's own file.
            approach: "auto" (the default) takes the first recommendation.
            scale: "additive", "ratio" or "odds". By default additive for a continuous outcome, odds for a logistic one,
                and otherwise ratio. "standardised" is additive, in standard deviations of the outcome.
            at: "mean", or confounder values. By default effects are averaged over the sample.
            rare: Use the classical rare-outcome closed forms, not the exact integrals.
            draw: Where the mediators come from, when the exposure affects a confounder or is repeated: a twin with the
                same baseline ("conditional"), anyone ("marginal"), or the person's own "history".
            horizon: A time, or several, at which to measure a time-to-event outcome.
            measure: "risk" (the default) or "rmst", at the horizon. With a competing event they are the cumulative
                incidence and the time lost to the outcome, which may also be asked for as "time_lost".
            inference: "auto", which takes "small_sample" (the sandwich corrected for leverage, with skewed limits)
                where it can; "sandwich", "delta", "bootstrap", "simulation", "replicates" (the design's replicate
                weights) or "none"; a mapping with `method`; or a `Bootstrap` or `Simulation`.
            level: The intervals' coverage, 0.95 by default.
            missing: "error" (the default), "drop", "dropout" for people who leave, or an `Impute`.
            imputations: The column that numbers the imputed tables stacked in the data, such as ".imp". The rows in
                which it is 0 are the incomplete original.
            landmark: A time by which the mediators had been measured. The effects are among those still free of the
                event then, and risks run from there. The `horizon` stays on the outcome's own clock.
            subset: The rows to analyse, such as "age >= 50", or a true-or-false column. A survey's other rows still
                count in its variance.
            by: A confounder. Gives the effects in each of its subgroups, and their differences.
            population: Whom the effects are averaged over: a condition, such as "treated == 1", or a table of another
                population's confounders. Every row is still fitted.
            variation: With clusters: "within" takes the effects from differences within them, and "between" gives
                those of exposing whole clusters. By default the two are blended.
            moderator: One or two confounders, or each with its values, such as {"age": [40, 60]}. Adds their products
                to the models, and gives the effects at each value, their differences and their change per unit.
            split: The parts of the indirect effect: "via" each mediator in their causal order, "through" each with no
                order, or along the "paths" of linear models. By default "through" for parallel mediators.
            estimand: "effect" (the default), or "disparity" for an exposure that nobody would set.
            formulas: Right-hand sides for the approach's models, by the names that `compile` shows.
            truncate: Hold estimated weights between this quantile and its complement, such as 0.01.
            allow_unidentified: Also give the effects that the graph does not identify, marked as such.
            checks: False leaves out the checks of the working models, as in a simulation.
            **settings: An approach's own settings, such as the g-formula's `lags`.

        Returns:
            The effects with their intervals, the fitted models, their checks, and every warning.

        Example:
            >>> result = study.estimate(data)
            >>> result.table.loc[["pnde", "tnie", "te"], "estimate"].round(1).tolist()
            [0.9, 1.2, 2.1]
        """
        given = {key: value for key, value in locals().items() if key not in ("self", "data", "settings")}
        options = options_for(self, given | settings)
        return Result(run.estimate(self, self._source(data), options))

    def compare(self, data: object = None, **options: object) -> Comparison:
        """Run every eligible approach.

        Args:
            data: A table or a file. By default, the study's own file.
            **options: Arguments of `estimate`.

        Returns:
            Each approach's result, and one table of them all.

        Example:
            >>> "weighting" in study.compare(data).results
            True
        """
        chosen = options_for(self, {"approach": "auto", **options})
        found = comparison.compare(self, self._source(data), chosen)
        results = {name: Result(analysis) for name, analysis in found.results.items()}
        return Comparison(found.table, results, found.excluded, found.notes)

    def screen(
        self,
        data: object = None,
        candidates: object = None,
        *,
        rate: float = 0.05,
        missing: Literal["error", "drop"] = "error",
    ) -> Screen[Self]:
        """Test thousands of candidate mediators, each alone, with false discoveries held at a stated rate.

        The study needs no mediator. Its outcome must be linear, logistic or Cox.

        Args:
            data: A table or a file with the study's variables. By default, the study's own file.
            candidates: Names of columns of the data; or a second table or a NumPy array with the same rows and a
                column for each candidate. It may be in single precision or memory-mapped, and is read in blocks.
            rate: The false discovery rate at which candidates are chosen.
            missing: "drop" leaves out the rows that lack one of the study's own variables.

        Returns:
            A table with a row for each candidate, with plots and a study of the chosen ones.

        Example:
            >>> import numpy as np, pandas as pd
            >>> rng = np.random.default_rng(1)
            >>> exposed, markers = rng.integers(2, size=300), rng.normal(size=(300, 1000))
            >>> markers[:, 7] += exposed
            >>> data = pd.DataFrame({"exposed": exposed, "score": markers[:, 7] + rng.normal(size=300)})
            >>> cm.Study(cm.Exposure("exposed"), cm.Outcome("score")).screen(data, markers).chosen
            [7]
        """
        return screen(self, self._source(data), candidates, rate, missing)

    def describe(
        self,
        data: object = None,
        *,
        subset: str | None = None,
        digits: int | None = None,
        style: Literal["apa"] | None = None,
    ) -> Description:
        """Table 1: each node by exposure, with missing counts and standardised differences.

        Means and shares use the design's weights. A case-control study with no prevalence describes its controls.

        Args:
            data: A table or a file, which may have missing values. By default, the study's own file.
            subset: The rows to describe, such as "age >= 50". By default, the subset of the study's `analysis`.
            digits: The decimals of means and medians. By default they follow each variable's spread.
            style: "apa" gives the table of psychology's journals: means, standard deviations and correlations.

        Returns:
            The table, which prints, and writes itself as text, HTML, Markdown, LaTeX, Excel and Word.

        Example:
            >>> study.describe(data).groups
            ('All', 'treated = 0', 'treated = 1')
        """
        options = options_for(self, {"subset": subset})
        with collecting():
            return describe(self, self._source(data), options, digits, style)

    def diagram(
        self,
        *,
        font: str | None = None,
        font_size: float | None = None,
        colours: str | Mapping[str, str] | None = None,
        direction: Literal["right", "down", "LR", "TB"] | None = None,
        size: float | tuple[float, float] | None = None,
        items: bool | None = None,
    ) -> Diagram:
        """Draw the graph, with the open path of any assumption that fails.

        Args:
            font: The name of an installed font, such as "Times New Roman".
            font_size: In points, 12 by default.
            colours: "grey" for print; or the colours of some roles and routes, such as {"mediator": "teal"}.
            direction: "right" (the default) or "down".
            size: The width in inches to scale the drawing to, or a width and a height to fit it in.
            items: Draw the items of each latent node.

        Returns:
            The diagram, which a notebook shows, and which saves itself as SVG, PDF or PNG.
        """
        return study_diagram(
            self, font=font, font_size=font_size, colours=colours, direction=direction, size=size, items=items
        )

    def replace(self, *nodes: Node, **changes: Any) -> Self:
        """Make a changed copy.

        Args:
            *nodes: Nodes to take the place of those with the same names.
            **changes: A new `edges`, `design`, `data` or `analysis`.

        Returns:
            The new study.

        Example:
            >>> study.replace(design={"cluster": "clinic"}).design.cluster
            'clinic'
        """
        for key in changes.keys() - set(_KEYS[2:]):
            raise refusal(f"A study has no {key!r} to replace. {suggest(key, _KEYS[2:])}")
        if not all(isinstance(node, Node) for node in nodes):
            raise refusal("replace() takes whole nodes, as in study.replace(Mediator('m', family='gamma')).")
        new = {self.graph[node.name].name: node for node in nodes}
        kept: dict[str, Any] = {
            "edges": self.graph.edges,
            "design": self.design,
            "data": self.data,
            "analysis": self.analysis,
        }
        return type(self)(*(new.get(node.name, node) for node in self.nodes), **(kept | changes))

    @classmethod
    def from_dict(cls, content: Mapping[str, object]) -> Self:
        """Make the study that `to_dict` describes.

        Args:
            content: What a study file holds.

        Returns:
            The study.
        """
        content = as_mapping(content, "study")
        for key in content.keys() - set(_KEYS):
            raise refusal(f"A study has no key {key!r}. {suggest(key, _KEYS)}", key)
        if content.pop("version", 1) not in (1, "1"):
            raise refusal("This causalmed reads studies of version 1. Upgrade it to read a later one.", "version")
        if not isinstance(nodes := content.pop("nodes", None), list | tuple):
            raise refusal("A study needs 'nodes': a list with a name and a role for each variable.", "nodes")
        return cls(*nodes, **content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file.

        Args:
            path: A YAML or JSON file. Its `data` is relative to it.

        Returns:
            The study.
        """
        document = read_study_file(path)
        with document.located():
            study = cls.from_dict(document.content)
            with located_under("analysis"):
                check_settings(Options.of(study.analysis))
        if study.data is not None:
            study.data = document.path.parent.absolute() / study.data.expanduser()
        return study

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a study file.

        Args:
            path: A name that ends with .yaml, .yml or .json.
        """
        content = self.to_dict()
        if self.data is not None:
            content["data"] = Path(os.path.relpath(self.data, Path(path).parent)).as_posix()
        write_study_file(path, content)

    @classmethod
    def from_dagitty(
        cls,
        text: str,
        *,
        exposure: str | None = None,
        mediators: Sequence[str] | None = None,
        outcome: str | None = None,
    ) -> Self:
        """Make a study from dagitty text. Roles come from the arguments, then its marks, then the arrows.

        Args:
            text: The graph, as dagitty writes it.
            exposure: The exposure's name.
            mediators: The mediators' names, in time order. By default, the nodes between exposure and outcome.
            outcome: The outcome's name.

        Returns:
            The study. A warning names any nodes that were set aside.

        Example:
            >>> cm.Study.from_dagitty("dag { a -> m -> y; a -> y }", exposure="a", outcome="y").nodes[1]
            Mediator('m')
        """
        return cls._drawn(exchange.from_dagitty(text, exposure, mediators, outcome))

    @classmethod
    def from_networkx(
        cls,
        graph: "nx.DiGraph",
        *,
        exposure: str | None = None,
        mediators: Sequence[str] | None = None,
        outcome: str | None = None,
    ) -> Self:
        """Make a study from a networkx graph. Roles come from the arguments, then attributes, then the arrows.

        Args:
            graph: A directed graph.
            exposure: The exposure's name.
            mediators: The mediators' names, in time order. By default, the nodes between exposure and outcome.
            outcome: The outcome's name.

        Returns:
            The study. A warning names any nodes that were set aside.
        """
        return cls._drawn(exchange.from_networkx(graph, exposure, mediators, outcome))

    @classmethod
    def _drawn(cls, graph: Graph) -> Self:
        study = cls(*graph.nodes, edges=graph.edges)
        study.graph = graph
        if graph.notes:
            warn(" ".join(graph.notes))
        return study

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return study_page(self)

    def _source(self, data: object) -> object:
        if data is None and self.data is None:
            raise DataError("There are no data. Give a table, or name a file as the study's `data`.")
        return self.data if data is None else data
