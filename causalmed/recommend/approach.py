"""What an approach is, and the registry of them."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from causalmed.core.arguments import guided
from causalmed.core.registry import Registry
from causalmed.core.settings import refusal
from causalmed.engine.compile.decomposing import usual_effects
from causalmed.engine.compile.plan import Plan, asked_of, context_of
from causalmed.engine.expressions.quantities import Quantity
from causalmed.estimands.effects import Effect
from causalmed.estimands.measures import Measure
from causalmed.estimands.worlds import DrawKind
from causalmed.recommend.compatibility import FEATURES, clashes
from causalmed.recommend.situation import Situation, traits_of
from causalmed_graphs.errors import suggest


class Advice(NamedTuple):
    """How well an eligible approach suits a study. The built-in ones score from 20 to 90."""

    score: float
    """The eligible approach with the highest score is recommended."""
    reason: str
    """A sentence that says why."""


class Approach(ABC):
    """A way to estimate counterfactual means. It says when it is eligible, and how a graph becomes a plan."""

    name: ClassVar[str]
    """Its name, as `approach` takes it."""
    aliases: ClassVar[Sequence[str]] = ()
    """Its other names."""
    title: ClassVar[str] = ""
    """Its name in a sentence, such as "the g-formula"."""
    citations: ClassVar[Sequence[str]] = ()
    """The works to cite, in full."""
    supports: ClassVar[Collection[str]] = ()
    """The features that it can take. A study with any other is never offered to it."""
    needs: ClassVar[Collection[str]] = ()
    """The features without which it does not apply."""
    because: ClassVar[Mapping[str, str]] = {}
    """Why it cannot take a feature, where that is worth saying."""
    settings: ClassVar[Mapping[str, Any]] = {}
    """Its own arguments to `estimate`, with their defaults."""
    draw: ClassVar[DrawKind] = "conditional"
    """The kind of draw that its means have when the user names none."""

    def objections(self, situation: Situation) -> Iterator[str]:
        """A sentence for each reason that it cannot be used. Extend this for rules that features cannot state.

        Args:
            situation: What is known of the study, the options and the data.

        Yields:
            The sentences. There are none if it is eligible.
        """
        for feature in self.needs:
            if feature not in situation.features:
                yield f"It is only for {FEATURES[feature]}."
                return
        for feature in unsupported(self, situation):
            why = f": {self.because[feature]}" if feature in self.because else ""
            yield f"It cannot take {situation.features[feature]}{why}."
        yield from clashes({**situation.features, **traits_of(situation)})
        for key in situation.options.settings:
            if key not in self.settings:
                yield f"It has no option {key!r}."

    def advise(self, situation: Situation) -> Advice:
        """Its merit for a study that it is eligible for.

        Args:
            situation: What is known of the study, the options and the data.

        Returns:
            A score and a reason.
        """
        return Advice(10, "It is eligible.")

    def controls(self, situation: Situation) -> bool:
        """Whether it uses the mediators' control values in this study.

        Args:
            situation: What is known of the study, the options and the data.

        Returns:
            True if it gives a controlled effect.
        """
        return situation.options.estimand != "disparity"

    def usual_draw(self, situation: Situation) -> DrawKind:
        """The kind of draw when the user names none.

        Args:
            situation: What is known of the study, the options and the data.

        Returns:
            Its `draw`, unless that is not defined for this study.
        """
        return self.draw

    def measure(self, situation: Situation) -> Measure | str | None:
        """What its means are, if not what the outcome and the options imply: a `Measure`, or a name like "survival".

        Args:
            situation: What is known of the study, the options and the data.

        Returns:
            The measure, or None for the usual one.
        """
        return None

    def unit(self, situation: Situation) -> str:
        """Words to follow each effect, such as "per 1,000 person-years", if it scales them.

        Args:
            situation: What is known of the study, the options and the data.

        Returns:
            The words, or an empty text.
        """
        return ""

    @abstractmethod
    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        """The counterfactual means by name: y00, y01, y10 and y11, and y0m and y1m if it can.

        Args:
            plan: Makes the models and averages, for one question.

        Returns:
            Each mean, by its name.
        """

    def effects(self, plan: Plan, means: Sequence[str]) -> Sequence[Effect]:
        """The rows of its result. An approach with means of its own overrides this.

        Args:
            plan: The plan that `compile` was given.
            means: The names of the means that `compile` returned.

        Returns:
            A record for each row.
        """
        return usual_effects(context_of(plan), asked_of(plan), plan.draw, means)

    def __repr__(self) -> str:
        return self.name


def unsupported(approach: Approach, situation: Situation) -> list[str]:
    """The features of an analysis that an approach does not list."""
    listed = (*approach.supports, *approach.needs, f"{approach.draw}_draw")
    return [feature for feature in situation.features if feature not in listed]


APPROACHES: Registry[Approach] = Registry("causalmed.approaches", Approach)


@guided
def register_approach(approach: Approach | type[Approach], *, replace: bool = False) -> None:
    """Make an approach available by its name, and to `recommend` and `compare`, for the rest of this process.

    Args:
        approach: Its class, or an instance.
        replace: Let it take the place of another that has its name.
    """
    APPROACHES.register(approach, replace=replace)


def approach_named(name: str) -> Approach:
    known = APPROACHES.plugins
    names = {alias: each for each in reversed(known.values()) for alias in each.aliases} | known
    if (found := names.get(name) or names.get(name.casefold())) is None:
        raise refusal(f"There is no approach {name!r}. {suggest(name, ['auto', *known])}", "approach")
    return found
