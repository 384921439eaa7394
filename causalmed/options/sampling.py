"""How the rows were sampled."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, field_validator

from causalmed.core.settings import Settings, located_under, refusal
from causalmed.options.analysis import Word
from causalmed_graphs.fields import as_list, is_list
from causalmed_graphs.helpful import with_fields_in_help

_METHOD_NAMES = {
    "brr": "balanced repeated replication",
    "fay": "Fay's balanced repeated replication",
    "jk1": "the unstratified jackknife",
    "jkn": "the stratified jackknife",
    "bootstrap": "the survey bootstrap",
    "sdr": "successive difference replication",
}


class CaseControl(Settings):
    """Rows were sampled by their outcome. Give one of the two fields."""

    prevalence: float | None = Field(default=None, gt=0, lt=1)
    """The share of the population that has the outcome."""
    rare: bool = False
    """The outcome is rare, so the controls stand for the population."""

    def _check(self) -> None:
        if self.rare == (self.prevalence is not None):
            raise refusal("case_control takes either {'prevalence': p} or {'rare': True}.")


class Replicates(Settings):
    """The replicate weights that a survey publishes in place of its strata and units."""

    columns: str | tuple[str, ...]
    """The columns of whole weights: a list, or a pattern such as "rw*"."""
    method: Annotated[Literal["brr", "fay", "jk1", "jkn", "bootstrap", "sdr"], Word]
    """How they were made, as the survey's documentation says."""
    rho: float | None = Field(default=None, ge=0, lt=1)
    """For "fay", the share of its weight that a unit keeps when it is left out."""
    scales: NonNegativeFloat | tuple[NonNegativeFloat, ...] | None = None
    """For "jkn", each replicate's factor in the variance, in the order of the columns; or one factor for all."""

    @field_validator("columns", "scales", mode="before")
    @classmethod
    def _as_tuple(cls, value: object) -> object:
        return tuple(value) if is_list(value) else value

    def _check(self) -> None:
        own = {
            "rho": ("fay", "the share of its weight that a unit keeps when it is left out, such as 0.5"),
            "scales": ("jkn", "(n - 1)/n for each replicate, where its stratum has n units"),
        }
        for key, (method, meaning) in own.items():
            if self.method == method and getattr(self, key) is None:
                raise refusal(f"The replicate method {method!r} needs `{key}`: {meaning}.", key)
            if self.method != method and getattr(self, key) is not None:
                raise refusal(f"`{key}` is only for the replicate method {method!r}, not {self.method!r}.", key)
        if isinstance(self.columns, tuple):
            if len(self.columns) < 2 or len(set(self.columns)) < len(self.columns):
                raise refusal(
                    "List at least two replicate `columns`, each once, or give one pattern such as 'rw*'.", "columns"
                )
            self.factors(len(self.columns))

    @property
    def title(self) -> str:
        """The method's name in a sentence."""
        return _METHOD_NAMES[self.method]

    def factors(self, count: int) -> tuple[float, ...]:
        """What each replicate's squared distance from the estimate is multiplied by in the variance.

        Args:
            count: How many replicates there are.

        Returns:
            A factor for each replicate.
        """
        if self.scales is None:
            common = {"jk1": (count - 1) / count, "sdr": 4 / count}.get(self.method, 1 / count)
            return (common / (1 - (self.rho or 0)) ** 2,) * count
        scales = self.scales if isinstance(self.scales, tuple) else (self.scales,) * count
        if len(scales) != count:
            raise refusal(f"There are {count} replicate columns but {len(scales)} `scales`. Give one each.", "scales")
        if not any(scales):
            raise refusal("The `scales` are all 0, which would leave no variance. Check them.", "scales")
        return scales


@with_fields_in_help
class Design(Settings):
    """How the rows were sampled. A study's `design` is one of these, or a mapping with the same keys.

    Example:
        >>> cm.Design(weights="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU").stratified
        True
        >>> cm.Design(weights="PWGTP", replicates={"columns": "PWGTP*", "method": "sdr"}).replicates.title
        'successive difference replication'
    """

    weights: str | None = None
    """The column of sampling weights: the inverse of each row's chance of being sampled."""
    cluster: str | tuple[str, ...] | None = None
    """The column of clusters, or a list of two that are crossed or nested. With `strata` the clusters are the primary
    sampling units, numbered within each stratum."""
    case_control: CaseControl | None = None
    """`{"prevalence": p}` or `{"rare": True}`, if the rows were sampled by their outcome."""
    strata: str | None = None
    """The column of sampling strata."""
    fpc: str | None = None
    """The column of each stratum's number of primary units in the population, or of the share that was sampled."""
    replicates: Replicates | None = None
    """Replicate weights, as `{"columns": "rw*", "method": "brr"}`, with `rho` for "fay" and `scales` for "jkn"."""
    matched: str | None = None
    """The column of matched sets in a case-control study."""

    @field_validator("cluster", mode="before")
    @classmethod
    def _as_columns(cls, value: object) -> object:
        columns = as_list(value)
        if value is not None and not all(isinstance(column, str) for column in columns):
            raise ValueError("give the name of a column, or a list of two")
        if not 1 <= len(set(columns)) == len(columns) <= 2:
            raise ValueError(
                "give one column, or two different ones. Of three nested columns, the errors need only the outermost"
            )
        return columns[0] if len(columns) == 1 else tuple(columns)

    @field_validator("case_control", mode="before")
    @classmethod
    def _as_case_control(cls, value: object) -> object:
        if not isinstance(value, Mapping | CaseControl | None):
            raise ValueError("give {'prevalence': p} or {'rare': True}")
        return CaseControl(**value) if isinstance(value, Mapping) else value

    @field_validator("replicates", mode="before")
    @classmethod
    def _as_replicates(cls, value: object) -> object:
        if isinstance(value, Replicates | None):
            return value
        if not isinstance(value, Mapping) or not {"columns", "method"} <= value.keys():
            raise ValueError("give both the columns and the method, as in {'columns': 'rw*', 'method': 'brr'}")
        with located_under("replicates"):
            return Replicates(**{str(key): each for key, each in value.items()})

    def _check(self) -> None:
        if self.replicates is not None and self.weights is None:
            raise refusal("Replicate weights need the full sample's `weights` too. Name that column.", "replicates")
        for key in ("strata", "cluster", "fpc"):
            if self.replicates is not None and getattr(self, key) is not None:
                raise refusal(
                    f"Replicate weights already allow for the strata, the units and the population's size, so `{key}` "
                    f"would have no part. Remove `{key}`, or remove `replicates`.",
                    key,
                )
        for key in ("strata", "cluster", "fpc", "replicates"):
            if self.matched is not None and getattr(self, key) is not None:
                raise refusal(f"The matched sets are the study's sampling units. Remove `{key}`.", key)
        if self.matched is not None and self.prevalence is not None:
            raise refusal(
                "Matched controls cannot be weighted back to the population by its prevalence alone. Remove "
                "`case_control`: a matched study gives odds ratios for a rare outcome.",
                "case_control",
            )
        if self.stratified and len(self.cluster_columns) > 1:
            raise refusal(
                "A survey's variance rests on its primary sampling units alone, so with `strata` or `fpc` the "
                "`cluster` is one column. Give that of the first stage.",
                "cluster",
            )
        named: dict[str, str] = {}
        others = [(key, getattr(self, key)) for key in ("strata", "fpc", "matched")]
        for key, name in [("weights", self.weights), *(("cluster", each) for each in self.cluster_columns), *others]:
            if name is not None and named.setdefault(name, key) != key:
                raise refusal(f"{name!r} cannot be both the design's {named[name]} and its {key}.", key)

    @property
    def columns(self) -> dict[str, str]:
        """Each column that it names, apart from replicate weights, and what that is to the study."""
        purposes = [
            (self.weights, "the sampling weights"),
            *((name, "the clusters") for name in self.cluster_columns),
            (self.strata, "the sampling strata"),
            (self.fpc, "the finite population correction"),
            (self.matched, "the matched sets"),
        ]
        return {name: purpose for name, purpose in purposes if name is not None}

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        """The names of its cluster columns: none, one or two."""
        return (self.cluster,) if isinstance(self.cluster, str) else self.cluster or ()

    @property
    def first_cluster(self) -> str | None:
        """The name of the cluster column; of the first, if there are two."""
        return next(iter(self.cluster_columns), None)

    @property
    def prevalence(self) -> float | None:
        """The outcome's prevalence that a case-control study is weighted back to."""
        return None if self.case_control is None else self.case_control.prevalence

    @property
    def weighted(self) -> bool:
        """Whether the rows have sampling or case-control weights."""
        return self.weights is not None or self.prevalence is not None

    @property
    def stratified(self) -> bool:
        """Whether the variance is formed within strata. An `fpc` without `strata` makes the sample one stratum."""
        return self.strata is not None or self.fpc is not None

    @property
    def by_outcome(self) -> bool:
        """Whether it is a case-control study, matched or not."""
        return self.case_control is not None or self.matched is not None

    @property
    def rare_case_control(self) -> bool:
        """Whether it is a case-control study in which only the controls stand for the population."""
        return self.by_outcome and self.prevalence is None
