"""The arguments of `Study.estimate`, which are also the `analysis` of a study file."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FiniteFloat, PlainValidator, PositiveFloat

from causalmed.core.settings import Settings, refusal
from causalmed.options.inference import Automatic, Inference, as_inference
from causalmed_graphs.fields import Level, OneLevel, is_list
from causalmed_graphs.graph import Graph
from causalmed_graphs.helpful import with_fields_in_help

# With two moderators each gives its name to a level of the index, so it must not be another level's.
_OTHER_LEVELS = ("effect", "mean", "exposure", "outcome", "visit", "subgroup", "active", "control", "level", "horizon")


def _word(value: object) -> object:
    return value.strip().casefold() if isinstance(value, str) else value


def _several(value: Any) -> object:
    return value if value is None else tuple(value) if is_list(value) else (value,)


def _condition(value: object) -> object:
    if not isinstance(value, str | None):
        raise refusal("Give `subset` as text, such as 'age >= 50', or as the name of a true-or-false column.", "subset")
    return value


def _numbering(value: object) -> object:
    if not isinstance(value, str | None):
        raise refusal(
            "`imputations` names the column that numbers the imputed tables stacked in one, such as '.imp'. To make "
            f"imputations, give missing=Impute(imputations={value!r}).",
            "imputations",
        )
    return value


def _scale(value: object) -> object:
    return "standardised" if _word(value) == "standardized" else _word(value)


def _at(value: Any) -> object:
    if hasattr(value, "items") and len(value):
        if any(is_list(each) for _, each in value.items()):
            raise ValueError("give one value for each confounder; for several, estimate again or use `by`")
        return dict(value.items())
    if value is not None and _word(value) != "mean":
        raise ValueError("give 'mean', or a mapping from confounders to values, such as {'age': 60}")
    return _word(value)


def _missing(value: object) -> object:
    if isinstance(value, Mapping) and _word(value.get("method", "impute")) == "impute":
        return Impute(**{str(key): each for key, each in value.items() if key != "method"})
    if not isinstance(value, Impute) and _word(value) not in ("error", "drop", "dropout", "impute"):
        raise ValueError("give 'error', 'drop', 'dropout' or Impute()")
    return Impute() if _word(value) == "impute" else _word(value)


def _population(value: Any) -> str | dict[str, list[Any]] | None:
    """A table is held as plain columns, as a study file would hold it."""
    if isinstance(value, str | None):
        return value
    table = value.to_pandas() if hasattr(value, "to_pandas") else value
    columns = {str(name): each for name, each in table.items()} if hasattr(table, "items") else {}
    if not columns or not all(map(is_list, columns.values())) or len(set(map(len, columns.values()))) > 1:
        raise ValueError("give a condition, such as 'treated == 1', or a table of another population's confounders")
    return {name: each if isinstance(each, list) else list(each) for name, each in columns.items()}


def _moderator(given: Any) -> object:
    if given is None or isinstance(given, str):
        return given
    names = [name for name, _ in given.items()] if hasattr(given, "items") else list(given) if is_list(given) else []
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(
            "give one confounder or two, as in 'age' or ['age', 'sex'], or with values, as in {'age': [40, 60]}"
        )
    if len(names) == 2 and (taken := [name for name in names if name in _OTHER_LEVELS]):
        raise ValueError(f"{taken[0]!r} is also the name of a level of the result's index; rename that column")
    if not hasattr(given, "items"):
        return names[0] if len(names) == 1 else names
    values = {name: list(each) if is_list(each) else [] for name, each in given.items()}
    for name in (name for name in names if len(values[name]) < 2):
        raise ValueError(f"give a list of two or more values of {name!r} to compare; for one value, use `at`")
    return values


Word = BeforeValidator(_word)
Split = Literal["via", "through", "paths"]
Scale = Literal["standardised", "additive", "ratio", "odds"]


@with_fields_in_help
class Impute(Settings):
    """Draw missing values from the study's own models, analyse each completed table, and pool by Rubin's rules.

    Example:
        >>> gaps = data.assign(age=data["age"].mask(data.index < 50))
        >>> study.estimate(gaps, missing=cm.Impute(imputations=5, seed=1)).details.imputations
        5
    """

    imputations: int = Field(default=20, ge=2, le=1000)
    """How many completed tables to make."""
    iterations: int = Field(default=10, ge=1, le=1000)
    """How many times the missing values are drawn again on the way to each table."""
    auxiliary: Annotated[tuple[str, ...], BeforeValidator(_several)] = ()
    """Further columns that help to predict the missing values."""
    shift: dict[str, FiniteFloat] = {}
    """How much higher a column's missing values are than the imputation would have them, as in {"score": -1}. It is
    on the log scale, or in log odds, where the column's model has one."""
    seed: int | None = Field(default=None, ge=0)
    """Gives the same tables in every run. By default one is chosen, and kept in the result's `options`."""

    def to_dict(self) -> dict[str, Any]:
        """The options, as a study file holds them.

        Returns:
            Plain values, by name.
        """
        return {"method": "impute", **super().to_dict()}


class Options(Settings):
    approach: Annotated[str, BeforeValidator(str.strip)] = "auto"
    scale: Annotated[Scale | None, BeforeValidator(_scale)] = None
    at: Annotated[Literal["mean"] | dict[str, OneLevel] | None, BeforeValidator(_at)] = None
    rare: bool = False
    draw: Annotated[Literal["conditional", "marginal", "history"] | None, Word] = None
    horizon: Annotated[tuple[PositiveFloat, ...] | None, BeforeValidator(_several), Field(min_length=1)] = None
    measure: Annotated[Literal["risk", "rmst", "time_lost"] | None, Word] = None
    inference: Annotated[Inference, PlainValidator(as_inference)] = Automatic()
    level: float = Field(default=0.95, gt=0, lt=1)
    missing: Annotated[Literal["error", "drop", "dropout"] | Impute, PlainValidator(_missing)] = "error"
    imputations: Annotated[str | None, BeforeValidator(_numbering)] = None
    landmark: PositiveFloat | None = None
    subset: Annotated[str | None, BeforeValidator(_condition)] = None
    by: str | None = None
    population: Annotated[str | dict[str, list[Any]] | None, PlainValidator(_population)] = None
    variation: Annotated[Literal["within", "between"] | None, Word] = None
    moderator: Annotated[str | list[str] | dict[str, list[OneLevel]] | None, BeforeValidator(_moderator)] = None
    split: Annotated[Split | None, Word] = None
    estimand: Annotated[Literal["effect", "disparity"], Word] = "effect"
    formulas: dict[str, str] = {}
    truncate: float | None = Field(default=None, gt=0, lt=0.5)
    allow_unidentified: bool = False
    checks: bool = True
    #: What only some approaches take, such as the natural effect model's `quantiles`.
    settings: dict[str, Any] = {}

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        """From keyword arguments, in which an approach's own settings stand beside the common options."""
        common = cls.model_fields.keys() - {"settings"}
        given = {str(key): value for key, value in arguments.items() if value is not None}
        if not isinstance(given.get("approach", ""), str):
            raise refusal(
                "`approach` is one name. For several, use compare(); for your own, register_approach().", "approach"
            )
        return cls(
            **{key: value for key, value in given.items() if key in common},
            settings={key: value for key, value in given.items() if key not in common},
        )

    def to_dict(self) -> dict[str, Any]:
        """The keyword arguments that give these options."""
        plain = super().to_dict()
        if self.horizon is not None and len(self.horizon) == 1:
            plain["horizon"] = self.horizon[0]
        return {key: value for key, value in plain.items() if key != "settings"} | self.settings

    def _check(self) -> None:
        if self.measure is not None and self.horizon is None:
            raise refusal(f"measure={self.measure!r} needs a `horizon`: the time to measure it at.", "measure")
        if self.horizon is not None and len(set(self.horizon)) < len(self.horizon):
            raise refusal("`horizon` repeats a time. Give each once.", "horizon")
        if self.landmark is not None and (first := min(self.horizon or [float("inf")])) <= self.landmark:
            raise refusal(
                f"The horizon {first:g} is not after the landmark {self.landmark:g}. Both are on the outcome's own "
                f"clock: for {first:g} after the landmark, give horizon={self.landmark + first:g}.",
                "horizon",
            )
        if self.imputations is not None and self.missing != "error":
            raise refusal("Stacked tables are already imputed, so `missing` has no part. Leave it out.", "missing")
        if self.rare and self.horizon is not None:
            raise refusal("Effects at a `horizon` are exact for common events too. Remove rare=True.", "rare")
        if self.by in self.fixed:
            raise refusal(f"{self.by!r} is in both `by` and `at`. Keep one of them.", "by")
        for name in {self.by, *self.fixed}.intersection(self.moderators):
            raise refusal(f"The moderator {name!r} is also in `by` or `at`. Keep one of them.", "moderator")

    def split_for(self, graph: Graph) -> Split | None:
        """The split of the indirect effect: by default "through" for parallel mediators, and otherwise "via"."""
        if self.estimand == "disparity" or not graph.mediators or graph.declared.repeated:
            return None
        return self.split or ("through" if len(graph.groups) < len(graph.mediators) else "via")

    @property
    def impute(self) -> Impute | None:
        """`missing`, if it is to impute."""
        return self.missing if isinstance(self.missing, Impute) else None

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The further columns that help an imputation."""
        return self.impute.auxiliary if self.impute else ()

    @property
    def moderator_values(self) -> Mapping[str, Sequence[Level]]:
        """The confounders that `moderator` names, each with its values if they were given."""
        if isinstance(self.moderator, dict):
            return self.moderator
        return dict.fromkeys([self.moderator] if isinstance(self.moderator, str) else self.moderator or (), ())

    @property
    def moderators(self) -> tuple[str, ...]:
        """The confounders that `moderator` names."""
        return tuple(self.moderator_values)

    @property
    def moderator_name(self) -> str | None:
        """The confounder that `moderator` names, if it names just one."""
        return self.moderators[0] if len(self.moderators) == 1 else None

    @property
    def fixed(self) -> Mapping[str, Level]:
        """The confounders that `at` sets."""
        return self.at if isinstance(self.at, dict) else {}
