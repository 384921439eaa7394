"""A result's models as a paper names them: their families, their terms, and their coefficients in a path diagram."""

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from causalmed.display.numbers import decimals_for, fixed, level
from causalmed.display.words import joined
from causalmed.models.families.catalogue import FAMILIES
from causalmed.report.text import estimand
from causalmed.report.text.answers import Answer
from causalmed.results.findings import Findings
from causalmed.results.models import FittedModel
from causalmed_graphs.dagitty import Pair
from causalmed_graphs.errors import OptionError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node
from causalmed_graphs.verdict import in_words

_MOST_LINES = 4
# Each model's name, and the scale of its coefficients where that is not the variable's own.
_NAMES = {
    "linear": ("linear regression", ""),
    "lognormal": ("log-normal regression", "log"),
    "gamma": ("gamma regression with a log link", "log"),
    "fractional": ("fractional logistic regression", "log odds"),
    "binomial": ("binomial logistic regression", "log odds"),
    "logistic": ("logistic regression", "log odds"),
    "probit": ("probit regression", "probit"),
    "loglinear": ("log-linear (modified Poisson) regression", "log risk"),
    "poisson": ("Poisson regression", "log"),
    "quasipoisson": ("quasi-Poisson regression", "log"),
    "negbin": ("negative binomial regression", "log"),
    "zip": ("zero-inflated Poisson regression", "log"),
    "zinb": ("zero-inflated negative binomial regression", "log"),
    "multinomial": ("multinomial logistic regression", "log odds"),
    "ordinal": ("proportional odds regression", "log odds"),
    "coxph": ("Cox proportional hazards regression", "log hazard"),
    "aalen": ("additive hazards regression", "hazard"),
    "aft_weibull": ("Weibull accelerated failure time regression", "log time"),
    "aft_exp": ("exponential accelerated failure time regression", "log time"),
}


def coefficient_scale(family: str) -> str:
    """Empty for a linear model."""
    return _NAMES.get(family, ("", f"{family} model's link"))[1]


def model_name(family: str, node: Node) -> str:
    """With what the node's fields add to its family."""
    declared = getattr(node, "family", None)
    if not isinstance(declared, str | None):
        return f"machine learning ({family})"
    name = _NAMES.get(family, (f"{family} regression", ""))[0]
    known = FAMILIES.plugins.get(family)
    if getattr(node, "zero", None) is not None and known and known.skewed and known.kind == "continuous":
        name = f"a two-part model (logistic regression for zeros, and {name} for the rest)"
    changes = getattr(node, "changes_at", None) or {}
    times = sorted({time for own in changes.values() for time in own})
    additions = {
        "a model for its variance": getattr(node, "variance", None) is not None,
        "the observed distribution of its residuals": getattr(node, "residuals", None) == "observed",
        "an offset": getattr(node, "offset", None) is not None,
        "random effects by cluster": bool(getattr(node, "random", ())),
        "stratified baseline hazards": bool(getattr(node, "strata", None)),
        f"coefficients of {in_words(changes)} that could change at {in_words(map(level, times))}": bool(changes),
        "delayed entry": getattr(node, "entry", None) is not None,
    }
    return joined(" with ", name, in_words(words for words, is_given in additions.items() if is_given))


def factors(graph: Graph, term: str) -> list[tuple[str, str]] | None:
    """The node and the level, if any, of each factor of a term such as "arm[high]:age". None for any other term."""
    found, rest = [], term
    while rest:
        spellings = (rf"`?({re.escape(name)})`?(?:\[(.*?)\])?(?::|$)" for name in graph.order)
        if not (match := next(filter(None, (re.match(spelling, rest) for spelling in spellings)), None)):
            return None
        found.append((match.group(1), match.group(2) or ""))
        rest = rest[match.end() :]
    return found


def term_label(graph: Graph, term: str) -> str:
    """Such as "Arm = high × Age". A term that holds a function is left as the formula has it."""
    if (parts := factors(graph, term)) is None:
        if mean := re.fullmatch("(`?)mean of (.+)\\1", term):
            return f"{term_label(graph, mean[2])} (cluster mean)"
        # A hazard that spans the visits names the nodes as they were declared.
        return term if graph.declared is graph else term_label(graph.declared, term)
    return " × ".join(joined(" = ", graph[name].title, level) for name, level in parts)


def mentions(formula: str, name: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", formula) is not None


def adjusted_for(result: Findings) -> list[str]:
    """The titles of the baseline confounders that some model held, or that the rows were split by."""
    strata = result.outcome.strata or ()
    used = " ".join([*(model.formula for model in result.models.values()), *strata, result.options.get("by") or ""])
    return [node.title for node in result.graph.confounders if mentions(used, node.name)]


def coefficient_labels(result: Findings, answer: Answer) -> tuple[dict[Pair, str], list[str]]:
    """The text for each arrow, and the notes that explain them."""
    graph = result.graph
    if result.details.visits:
        raise OptionError("A study with visits has too many coefficients for a diagram. Use result.regressions().")
    causes = [result.exposure.name, *(node.name for node in (*graph.post_confounders, *graph.mediators))]
    models = {name: _model(result, answer, name) for name in [*causes[1:], result.outcome.name]}
    labels, products = {}, False
    for effect, model in models.items():
        summary = model.summary(result.details.level)
        for cause in causes[: causes.index(effect)] if effect in causes else causes:
            if lines := list(_lines(graph, summary, cause, causes, _symbol(graph, cause, effect))):
                products = products or any(line.startswith("×") for line in lines)
                labels[cause, effect] = "\n".join(lines[:_MOST_LINES] + (["and more"] if lines[_MOST_LINES:] else []))
    return labels, list(_notes(result, models, products=products))


def _model(result: Findings, answer: Answer, name: str) -> FittedModel:
    """A parallel mediator's own model holds the others, so its marginal one is the one to show."""
    graph, by = result.graph, result.options.get("by")
    if answer.between:
        raise OptionError("A comparison of questions has no coefficients. Choose one subgroup or moderator's value.")
    subgroup = f" [{by}={answer.labels['subgroup']}]" if "subgroup" in answer.labels else ""
    is_parallel = any(name in members and len(members) > 1 for members in graph.groups.values())
    for candidate in (f"{name} marginal", name) if is_parallel else (name,):
        if (model := result.models.get(candidate + subgroup)) is not None and len(model.coefficients):
            return model
    raise OptionError(
        f"A path diagram needs the coefficients of one regression of {name!r} on its causes, which this result of the "
        f"{result.approach} approach does not have. Estimate with approach='regression' or 'gformula' and named "
        "families, or leave `show` out."
    )


def _symbol(graph: Graph, cause: str, effect: str) -> str:
    """The customary letters: a into a mediator, b out of it, d between two, and c′ past them all."""
    mediators = [node.name for node in graph.mediators]
    numbers = {name: str(k) if len(mediators) > 1 else "" for k, name in enumerate(mediators, 1)}
    if cause == graph.exposure.name:
        return "c′" if effect == graph.outcome.name else f"a{numbers[effect]}" if effect in numbers else ""
    if cause in numbers and effect in numbers:
        return f"d{numbers[effect]}{numbers[cause]}"
    return f"b{numbers[cause]}" if cause in numbers else ""


def _lines(graph: Graph, summary: pd.DataFrame, cause: str, causes: list[str], symbol: str) -> Iterator[str]:
    """A product stands on the arrow of the last of its factors."""
    is_curved = False
    for term, row in zip(summary.index, summary.to_dict("records"), strict=True):
        if (parts := factors(graph, term)) is None:
            is_curved = is_curved or mentions(term, cause)
            continue
        own = [(name, level) for name, level in parts if name in causes]
        if not own or max(own, key=lambda part: causes.index(part[0]))[0] != cause:
            continue
        numbers = [row["estimate"], row["conf_low"], row["conf_high"]]
        value, low, high = (fixed(each, max(decimals_for([numbers], digits=2) - 1, 2)) for each in numbers)
        level = dict(parts)[cause]
        others = [joined(" = ", graph[name].title, its) for name, its in parts if name != cause]
        # A variable with two levels has one coefficient, which needs no name.
        levels = sum(each.startswith(f"{cause}[") and ":" not in each for each in summary.index)
        which = f"({level})" if level and levels > 1 else ""
        name = joined(" ", "× " + " × ".join(others), which) + ": " if others else joined(" ", symbol, which) + " = "
        yield f"{name.removeprefix(' = ')}{value}{f' ({low} to {high})' if low else ''}"
    if is_curved:
        yield "other terms: see the model"


def _notes(result: Findings, models: Mapping[str, FittedModel], *, products: bool) -> Iterator[str]:
    graph = result.graph
    adjusted = in_words(adjusted_for(result))
    arrows = f"On the arrows: regression coefficients, with {estimand.coverage(result.details)} CI"
    yield joined(", adjusted for ", arrows, adjusted) + "."
    scales = {name: scale for name, model in models.items() if (scale := coefficient_scale(model.family))}
    for name, scale in scales.items():
        yield f"Those into {graph[name].title} are on the {scale} scale."
    if products:
        yield "× marks a product term; the coefficient above it applies where the other variable is 0."
    if scales or products:
        yield f"The {estimand.nouns(result)} are therefore not simply products of the coefficients."
