"""The plots that a report holds, each with its caption."""

from collections.abc import Iterator, Mapping, Sequence

from causalmed.display.blocks import Picture
from causalmed.display.figures import picture
from causalmed.report.figures.plots import curves_of, plot_result
from causalmed.report.text import estimand
from causalmed.report.text.answers import Answer, describe
from causalmed.results.findings import Findings

_MOST_IN_FOREST, _MOST_CURVES = 60, 4
_ALONG = {"time": "over time", "exposure": "by the value of the exposure", "moderator": "by the value of the moderator"}


def plot_picture(
    result: Findings,
    answers: Sequence[Answer],
    kind: str,
    caption: str,
    question: Mapping[str, object] | None = None,
    weights: str | None = None,
) -> Picture:
    return picture(lambda ax: plot_result(result, answers, kind, ax, None, weights, question or {}), caption)


def curve_pictures(result: Findings, answers: Sequence[Answer]) -> Iterator[Picture]:
    """A curve shows what a table cannot, so these stand with the effects."""
    own = [answer for answer in answers if not answer.between]
    for kind, along in curves_of(result, answers).items():
        others = [{key: value for key, value in answer.labels.items() if key != along} for answer in own]
        for choice in list({tuple(each.items()): each for each in others}.values())[:_MOST_CURVES]:
            caption = f"The {estimand.nouns(result)} {_ALONG[kind]}. Any bands are pointwise intervals."
            yield plot_picture(result, answers, kind, caption, choice)


def forest_pictures(result: Findings, answers: Sequence[Answer]) -> Iterator[Picture]:
    first, nouns = answers[0], estimand.nouns(result)
    which = f", for {describe(result, first)}" if first.labels else ""
    line = "The vertical line marks no effect."
    if len(answers) * len(first.leading()) > _MOST_IN_FOREST:
        yield plot_picture(result, answers, "forest", f"The {nouns}{which}. {line}", first.labels)
    else:
        yield plot_picture(result, answers, "forest", f"The {nouns}. {line}")
    if any(not part.omitted and part.effect.part for part, _ in first.components()):
        yield plot_picture(
            result, answers, "decomposition", f"The four parts of the total effect{which}.", first.labels
        )
