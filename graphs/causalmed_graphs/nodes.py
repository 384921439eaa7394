"""The variables of a study, one class for each role."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar

from pydantic import ConfigDict, Field, ValidationError

from causalmed_graphs.errors import GraphError, listing, suggest
from causalmed_graphs.fields import (
    Arrows,
    Codes,
    Family,
    Flag,
    LevelOrSeveral,
    Levels,
    Names,
    Number,
    Per,
    RandomTerms,
    Residuals,
    RightHandSide,
    Rule,
    Setting,
    SettingOrSeveral,
    Text,
    Times,
    TimesByVariable,
    Trials,
    is_list,
    plain,
    refusal,
)
from causalmed_graphs.helpful import Validated, with_fields_in_help

T = TypeVar("T")

#: What R's packages call a field.
_OTHER_NAMES = {"a": "active", "a1": "active", "astar": "reference", "a0": "reference", "mval": "control"}


class Node(Validated):
    """A variable of a study."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    role: ClassVar[str]
    """What it is in the study, as a study file names it."""
    name: Text = Field(kw_only=False)
    """Its column in the data."""
    label: Text | None = None
    """Its name in tables, plots and sentences, such as "Blood marker"."""
    unit: Text | None = None
    """What its numbers count, such as "mmHg", for displays. For a time to an event, the unit of time: "years"."""
    parents: Names | None = None
    """Its direct causes. By default, every earlier node. [] says that it has none, as for a randomised exposure."""
    missing_codes: Codes | None = None
    """The values of its column that stand for a missing one, such as [-9, "Refused"]. [] says that none does."""

    def __init__(self, /, name: str | None = None, *others: object, **fields: object) -> None:
        kind = type(self).__name__
        if name is None:
            raise refusal(f"Every {kind} needs a 'name': the name of its column.", "name")
        if others:
            raise refusal(f"{kind} {name!r} takes one name, and everything else by keyword, as in label=...", "name")
        if is_list(name):
            several = "*cm.parallel('m1', 'm2')" if kind == "Mediator" else "*cm.confounders('age', 'sex')"
            raise refusal(f"A {kind} has one 'name', not {name!r}. Declare several as in {several}.", "name")
        # A role's own fields are the last to be defined, and the likeliest to be meant.
        keys = list(reversed(type(self).model_fields))
        for key in fields:
            if key not in keys:
                raise refusal(f"{kind} {name!r} has no key {key!r}. {suggest(_OTHER_NAMES.get(key, key), keys)}", key)
        try:
            super().__init__(name=name, **fields)
        except ValidationError as error:
            fault = error.errors()[0]
            key, problem = str(fault["loc"][0]), fault["msg"].removeprefix("Value error, ")
            raise refusal(f"{kind} {name!r}: {key!r} {problem}.", key) from None
        self._check()

    @property
    def title(self) -> str:
        """The label, or else the name."""
        return self.label or self.name

    def to_dict(self) -> dict[str, Any]:
        """The node as a study file holds it: its role, and the fields that were given.

        Returns:
            Its name, its role, and each field that differs from its default.
        """
        given = {key: plain(value) for key, value in self._given()}
        return {"name": self.name, "role": self.role, **given}

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed, checked like any other node.

        Args:
            **changes: New values of its fields.

        Returns:
            The new node.

        Example:
            >>> cm.Mediator("sleep").replace(family="gamma")
            Mediator('sleep', family='gamma')
        """
        return type(self)(**{**dict(self._given()), **changes})

    def __repr_args__(self) -> Iterator[tuple[str | None, object]]:
        return ((None if key == "name" else key, value) for key, value in self._given())

    def __str__(self) -> str:
        return repr(self)

    def __setattr__(self, key: str, value: object) -> None:
        raise self._refusal(key, f"cannot be changed in place. Make a copy with .replace({key}=...)")

    def _given(self) -> Iterator[tuple[str, Any]]:
        for key, field in type(self).model_fields.items():
            if (value := getattr(self, key)) != field.default:
                yield key, value

    def _check(self) -> None:
        """Refuse fields that are valid alone but not together."""

    def _refusal(self, key: str, problem: str) -> GraphError:
        return refusal(f"{type(self).__name__} {self.name!r}: {key!r} {problem}.", key)


class MeasuredNode(Node):
    """A variable that is in the data: in one column, at several visits, or through the items of a questionnaire."""

    visits: Times | None = None
    """For a repeated node: the times of its visits. It also needs `columns`, or `time` and `subject`."""
    columns: Names | None = None
    """For a repeated node in a wide table: the column of each visit."""
    time: Text | None = None
    """For a repeated node in a long table: the column of each row's time."""
    subject: Text | None = None
    """For a repeated node in a long table: the column that says whose row it is."""
    detection_limit: Number | None = None
    """A value at or under this is known only to be so, and is imputed under it."""
    items: Names | None = None
    """For a latent node: the columns that measure it. It is in the units of the first."""
    reliability: Number | None = None
    """For a latent node with one column: the share of that column's variance that is not error."""

    def _check(self) -> None:
        layout = [key for key in ("columns", "time", "subject") if getattr(self, key) is not None]
        if self.visits is None:
            if layout:
                raise self._refusal(layout[0], "is for a repeated node. Give the times of its 'visits'")
        elif getattr(self, "event", None) is not None:
            raise self._refusal("event", "cannot go with 'visits'. A node is a time to an event or repeated")
        elif layout not in (["columns"], ["time", "subject"]):
            needs = "needs either 'columns' (a wide table), or 'time' and 'subject' (a long table)"
            raise self._refusal("visits", needs)
        elif self.columns is not None and len(self.columns) != len(self.visits):
            counts = f"{len(self.columns)} names for {len(self.visits)} visits"
            raise self._refusal("columns", f"has {counts}. Give one for each")
        if self.visits is not None and (self.items is not None or self.reliability is not None):
            raise self._refusal("visits", "cannot go with 'items' or 'reliability'. Give each visit's score instead")
        if self.items is not None and self.reliability is not None:
            raise self._refusal("reliability", "cannot go with 'items', from which it is estimated. Give one of them")
        if self.reliability is not None and not 0 < self.reliability <= 1:
            raise self._refusal("reliability", f"must be above 0 and at most 1, not {self.reliability!r}")


@with_fields_in_help
class Confounder(MeasuredNode):
    """A baseline variable to adjust for.

    Example:
        >>> cm.Confounder("clinic", categorical=True)
        Confounder('clinic', categorical=True)
    """

    role = "confounder"
    family: Text | None = None
    """"multinomial" or "ordinal" makes it enter the models as categories. It is modelled only at visits after the
    first exposure.
    """
    levels: Levels | None = None
    """Its categories, in order. The first is the reference."""
    categorical: Flag = False
    """Whether its numbers are codes, such as those of sites, so that each value has its own coefficient."""
    moderates: Arrows | None = None
    """The arrows whose strength it changes, such as ["a -> m"]. Their models get its products. [] is none."""


class ModelledNode(MeasuredNode):
    """A variable that may get a regression of its own."""

    family: Family | None = None
    """The kind of regression, such as "linear", "logistic" or "coxph"; or a scikit-learn estimator. It is inferred
    where the data leave no doubt.
    """
    formula: Text | None = None
    """The right-hand side of its regression, such as "treated * age + site". By default the graph gives the terms."""
    levels: Levels | None = None
    """Its categories, in order. An ordinal node with text values needs them."""
    offset: Text | None = None
    """A column or an expression that is added to the linear predictor, such as "log(years)"."""
    random: RandomTerms = ()
    """The terms whose coefficients vary by the design's cluster. "1" is the intercept. With two cluster columns, the
    terms of each, as in {"person": ["1", "a"], "word": ["1"]}.
    """
    variance: RightHandSide | None = None
    """The terms of the log residual variance, such as `"treated + age"`, for `linear` and `lognormal`."""
    zero: RightHandSide | None = None
    """The terms of the log odds of a structural zero (`zip`, `zinb`). It makes `lognormal` or `gamma` two-part."""
    residuals: Residuals = "normal"
    """For `linear` and `lognormal`: whether the errors are `"normal"`, or like the sample's own (`"observed"`)."""
    trials: Trials | None = None
    """For `binomial`: the column that holds each row's number of trials, or one number for all rows."""

    def _check_levels(self, *keys: str) -> None:
        for key in keys:
            for value in each_of(getattr(self, key)):
                if self.levels is not None and not isinstance(value, Rule) and value not in self.levels:
                    raise self._refusal(key, f"is {value!r}, but its levels are {listing(self.levels)}")


@with_fields_in_help
class Exposure(ModelledNode):
    """The cause under study. Effects compare its `active` value with its `reference` value.

    Example:
        >>> cm.Exposure("dose", family="linear", active=2, reference=1).active
        2
    """

    role = "exposure"
    active: SettingOrSeveral | None = None
    """The value, or `Rule`, whose effect is wanted. A list asks about each. With two values, the second by default."""
    reference: Setting | None = None
    """The value, or `Rule`, that it is compared with. With two values, the first by default."""
    per: Per | None = None
    """For a number: give the effects of this much more of it, around its mean. "sd" is one standard deviation."""

    def _check(self) -> None:
        super()._check()
        self._check_levels("active", "reference")
        if self.per is not None and (self.active is not None or self.reference is not None):
            raise self._refusal("per", "cannot go with 'active' or 'reference', which it sets. Give one or the other")
        if self.reference in each_of(self.active):
            raise self._refusal("active", f"and 'reference' are both {self.reference!r}. Give two values")


@with_fields_in_help
class PostConfounder(ModelledNode):
    """A cause of a mediator and of the outcome that the exposure itself affects.

    Example:
        >>> cm.PostConfounder("nausea", family="logistic").role
        'post_confounder'
    """

    role = "post_confounder"


@with_fields_in_help
class Mediator(ModelledNode):
    """A variable on a path from the exposure to the outcome.

    Example:
        >>> marker = cm.Mediator("marker", family="linear", control=1.5, label="Blood marker")
        >>> relapse = cm.Mediator("months_to_relapse", family="coxph", event="relapsed")
        >>> marker.title
        'Blood marker'
    """

    role = "mediator"
    control: SettingOrSeveral | None = None
    """The value, or `Rule`, at which the controlled direct effect holds it. A list asks about each."""
    event: Text | None = None
    """For a mediator that is a time to an event: the column that says whether the event happened."""
    group: Text | None = None
    """Mediators that share this name are parallel: they have no order, and may share hidden causes."""
    censor_at_outcome: Flag = False
    """For a mediator that is a time to an event: whether to end its follow-up at the outcome's time."""

    def _check(self) -> None:
        super()._check()
        if self.censor_at_outcome and self.event is None:
            raise self._refusal("censor_at_outcome", "is for a mediator that is a time to an event. Give its 'event'")
        self._check_levels("control")


@with_fields_in_help
class CompetingEvent(ModelledNode):
    """An event that rules out the outcome, such as death from another cause. Its `name` is the status column.

    Example:
        >>> cm.CompetingEvent("status", level=2).level
        2
    """

    role = "competing_event"
    level: LevelOrSeveral | None = None
    """The value of its column that marks it, if the column also marks other things. A list pools several causes."""
    changes_at: TimesByVariable | None = None
    """For "coxph" and "aalen": the times at which a variable's coefficients change, as in {"marker": [2]}."""

    def _check(self) -> None:
        super()._check()
        for key in ("visits", "items", "reliability", "detection_limit"):
            if getattr(self, key) is not None:
                raise self._refusal(key, "is for a measurement, and not for an event. Remove it")


@with_fields_in_help
class Outcome(ModelledNode):
    """The variable that the exposure may affect.

    Example:
        >>> death = cm.Outcome("years", family="coxph", event="died", label="death", unit="years")
        >>> death.interaction
        True
    """

    role = "outcome"
    interaction: Flag = True
    """Whether its model lets each mediator's effect depend on the exposure."""
    level: LevelOrSeveral | None = None
    """The category whose chance the effects are on. A list asks about each."""
    event: Text | None = None
    """For a time to an event: the column that says whether the event happened."""
    entry: Text | None = None
    """For a time to an event with delayed entry: the column of the times at which follow-up began."""
    strata: Names | None = None
    """For a time to an event: the confounders whose groups each have a baseline hazard of their own."""
    at_least: LevelOrSeveral | None = None
    """For ordered categories: the effects are on the chance of this level or a higher one. A list gives each."""
    changes_at: TimesByVariable | None = None
    """For "coxph" and "aalen": the times at which a variable's coefficients change, as in {"marker": [2]}."""

    def _check(self) -> None:
        super()._check()
        self._check_levels("level", "at_least")
        if self.changes_at is not None and self.event is None:
            raise self._refusal("changes_at", "is for a time to an event. Give its 'event'")
        if self.level is not None and self.at_least is not None:
            raise self._refusal("at_least", "cannot go with 'level'. Give one of them")


@with_fields_in_help
class Unmeasured(Node):
    """A variable that is not in the data.

    Example:
        >>> cm.Unmeasured("frailty", affects=["marker", "score"]).affects
        ('marker', 'score')
    """

    role = "unmeasured"
    affects: Names | None = None
    """The nodes of which it is a direct cause."""

    def _check(self) -> None:
        if self.missing_codes is not None:
            raise self._refusal("missing_codes", "is for a variable that is in the data. Remove it")


ROLES: Mapping[str, type[Node]] = {
    kind.role: kind for kind in (Confounder, Exposure, PostConfounder, Mediator, CompetingEvent, Outcome, Unmeasured)
}
"""The class of each role; the measured ones are in causal order."""


def confounders(*names: str, **fields: Any) -> tuple[Confounder, ...]:
    """Declare several baseline confounders at once.

    Args:
        *names: Their columns.
        **fields: Fields of `Confounder` that they all share, such as `categorical=True`.

    Returns:
        A `Confounder` for each name. Unpack them into a study with `*`.

    Example:
        >>> cm.confounders("age", "sex")
        (Confounder('age'), Confounder('sex'))
    """
    if any(map(is_list, names)):
        raise refusal("confounders() takes each name on its own. Unpack a list with *, as in confounders(*names).")
    return tuple(Confounder(name, **fields) for name in names)


def rules_of(node: Node) -> list[Rule]:
    """The rules among a node's active, reference and control values."""
    values = (value for key in ("active", "reference", "control") for value in each_of(getattr(node, key, None)))
    return [value for value in values if isinstance(value, Rule)]


def in_role(node: Node, kind: type[Node], **changes: Any) -> Node:
    """The same variable in another role, with those of its fields that the role has."""
    fields = {key: value for key, value in node.to_dict().items() if key in kind.model_fields}
    # A confounder's family only says how to read its column, which some families cannot do without their own fields.
    needs_more = getattr(node, "zero", None) or getattr(node, "trials", None)
    if kind is Confounder and (needs_more or not isinstance(fields.get("family"), str)):
        fields.pop("family", None)
    if kind is not Confounder and getattr(node, "categorical", False):
        fields.setdefault("family", "multinomial")
    return kind(**(fields | changes))


def node_from_dict(entry: Mapping[str, Any]) -> Node:
    """The node that `to_dict` describes."""
    if not isinstance(entry, Mapping):
        raise refusal(f"A node is a mapping with a 'name' and a 'role', not {entry!r}.")
    fields = {str(key): value for key, value in entry.items()}
    role = fields.pop("role", None)
    if not isinstance(role, str) or role not in ROLES:
        node = f"Node {fields['name']!r}" if "name" in fields else "A node"
        fault = "has no 'role'" if role is None else f"has the unknown 'role' {role!r}"
        raise refusal(f"{node} {fault}. {suggest(role or '', ROLES)}", "role")
    return ROLES[role](**fields)


def each_of(value: T | tuple[T, ...] | None) -> tuple[T, ...]:
    """The values of a field that takes one or several."""
    if value is None:
        return ()
    return value if isinstance(value, tuple) else (value,)
