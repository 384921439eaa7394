"""What was compared, and how. Plain values only, so that it saves as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from causalmed.estimands.effects import Effect
from causalmed.estimands.measures import Measure
from causalmed_graphs.fields import Level
from causalmed_graphs.helpful import with_fields_in_help


@with_fields_in_help
@dataclass(frozen=True, kw_only=True)
class Details:
    approach: str
    """The name of the approach."""
    approach_title: str
    """The approach's name in a sentence."""
    approach_reason: str
    """Why that approach was used."""
    citations: Sequence[str]
    """The works to cite for the approach."""

    kind: str
    """"natural" effects, or "interventional" for their randomised analogues."""
    draw: str
    """Whom a randomised analogue draws its mediators from: "conditional", "marginal" or "history"."""
    estimand: str = "effect"
    """Either "effect", or "disparity" where the exposure's values are groups that nobody would set."""
    moderator: str | None = None
    """The confounder whose values are the index level `moderator`."""
    measure: str
    """What the means are, such as "risk"."""
    scale: str
    """The scale of the effects, such as "additive"."""
    contrast: str
    """What an effect is on that scale, in words, such as "risk difference"."""
    unit: str = ""
    """What follows an effect where the approach sets its unit, such as "per 100,000 person-years"."""
    active: Sequence[Level]
    """The values that were compared, as declared or inferred. Several values make several questions."""
    reference: Level
    """The exposure's reference value."""
    control: Mapping[str, Sequence[Level]]
    """Each mediator's values for the controlled effect."""
    outcome_levels: Sequence[Level]
    """The outcome's categories whose chances are compared."""
    families: Mapping[str, str]
    """Each modelled node's family, as declared or inferred."""

    labels: Mapping[str, str]
    """Each effect's name in words."""
    forms: Mapping[str, str]
    """Whether each row is a "difference", a "ratio" or a "proportion"."""
    effects: Mapping[str, Effect]
    """Each effect's record, without its formula: its words, kind, null value, assumptions and route."""
    measured: Measure
    """The record of the measure."""
    unidentified: Mapping[str, str]
    """Why the graph does not identify an effect. These rows are absent unless allow_unidentified was given."""

    rows: int
    """How many rows were analysed."""
    rows_given: int
    """How many rows there were before any with missing values were dropped."""
    missing: Mapping[str, int] = field(default_factory=dict)
    """How many values each column lacked, in the rows that were then dropped or imputed."""
    events: int | None
    """How many rows had the event, if the outcome is one."""
    clusters: int | None
    """The clusters; with strata, the primary sampling units; in a matched study, the matched sets."""
    strata: int | None = None
    """The sampling strata that hold analysed rows. The design itself names the columns, and any `fpc`."""
    replicate_weights: int | None = None
    """How many columns of replicate weights the design has. Refitting with each is the inference "replicates"."""
    replicate_method: str | None = None
    """Their method in words, such as "balanced repeated replication"."""
    rows_read: int | None = None
    """The table's rows, or subjects. They narrow to `rows_in_subset`, to `rows_given` without those of weight 0 or
    not followed to the first visit, and to `rows` without the incomplete ones. None in a result saved without it."""
    subset: str | None = None
    """The expression that chose the rows, as the user wrote it."""
    rows_in_subset: int | None = None
    """How many of `rows_read` the subset kept; None without a subset."""

    inference: str
    """The method that was used, such as "small_sample" or "bootstrap"."""
    level: float
    """The coverage of the intervals."""
    interval: str | None = None
    """The kind of interval that was read from the replicates."""
    replicates: int | None = None
    """How many resamples or draws were asked for."""
    failed_replicates: int = 0
    """How many of them failed, and were left out."""
    seed: int | None = None
    """The seed of the replicates."""
    degrees_of_freedom: float | None = None
    """The degrees of freedom of Student's limits. Under "small_sample", the least that any effect has."""
    imputations: int | None = None
    """How many completed tables were pooled."""
    integration_error: float | None = None
    """The largest standard error that Sobol points left in a mean; None when every integral was a sum or a grid."""
    landmark: float | None = None
    """The time from which risks run, among those still free of the event then."""
    left_out: Mapping[str, int] = field(default_factory=dict)
    """How many rows were left out for each reason, in the order in which the reasons were applied."""
    missing_method: Literal["drop", "impute", "given", "dropout"] | None = None
    """What was done about gaps; "given" is for tables imputed elsewhere. None if there were none."""
    landmark_survival: Mapping[str, float] = field(default_factory=dict)
    """The share of each exposure group that was free of the event at the landmark."""
    below_limit: Mapping[str, int] = field(default_factory=dict)
    """How many values of each node were at or under its detection limit."""
    from_moments: bool = False
    """Whether the data were a covariance matrix, and not rows."""
    variation: str | None = None
    """Whether the effects come from differences "within" clusters or "between" them. None if those are blended."""
    rules: Sequence[str] = ()
    """Those of the active, reference and control values that are the text of a rule."""
    per: float | None = None
    """How much more of the exposure the effects are for, where that was asked for with `per`."""
    moderators: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Each moderator that has an index level, with the arrows that the models let it change."""
    population: str | None = None
    """Whom the effects are averaged over, if not the whole sample: the user's condition, or "table"."""
    population_rows: int | None = None
    """How many rows that population has."""
    visits: Sequence[float] = ()
    """The times of the visits, where each measurement had a model of its own."""
    lags: int | None = None
    """How many earlier visits of each repeated node the models saw; None for the whole history."""
    seen: Mapping[str, int] = field(default_factory=dict)
    """With visits or dropout, how many rows had each measurement, in time order."""
    selection_weights: Sequence[str] = ()
    """What the rows were weighted for: "dropout", "delayed entry", or both."""
    cluster_counts: Mapping[str, int] = field(default_factory=dict)
    """How many clusters each of the design's two cluster columns has; empty unless there are two."""
    outer_cluster: str | None = None
    """Of two cluster columns, the one in which the other is nested; None if they are crossed."""
    fieller: bool = False
    """Whether some proportion has Fieller's limits, and a p-value that tests its numerator."""
