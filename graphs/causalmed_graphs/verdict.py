"""What a graph identifies and why, as an object, as text and as HTML."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from html import escape
from textwrap import fill

from causalmed_graphs.errors import check_choice
from causalmed_graphs.helpful import with_fields_in_help

KINDS = {
    "total": "the total effect",
    "controlled": "the controlled direct effect",
    "interventional": "interventional direct and indirect effects",
    "natural": "natural direct and indirect effects",
}
SPLITS = {
    "via": "the split via the mediators in their order",
    "through": "the split through each mediator",
    "paths": "the split by path in linear models",
}
DISPARITY_KINDS = {"total": "the total disparity", "disparity": "the residual disparity and the disparity reduction"}


@dataclass(frozen=True)
class Assumption:
    """One of A1 to A4, and whether the graph implies it."""

    name: str
    """From "A1" to "A4"."""
    statement: str
    """The assumption in words, with the study's own names."""
    holds: bool
    """Whether the graph implies it."""
    path: tuple[str, ...] | None = None
    """The nodes of an open path that breaks it; None if it holds."""
    path_text: str | None = None
    """That path with its arrows, such as `m <- u -> y`."""

    def __str__(self) -> str:
        if self.holds:
            return f"{self.name} is implied by the graph. {self.statement}"
        return f"{self.name} fails. {self.statement} Open path: {self.path_text}"


@with_fields_in_help
@dataclass(frozen=True, repr=False)
class Identification:
    """The effects that a graph identifies when its declared confounders are adjusted for.

    Example:
        >>> study = cm.Study(cm.Exposure("a"), cm.PostConfounder("l"), *cm.parallel("m1", "m2"), cm.Outcome("y"))
        >>> verdict = study.identify()
        >>> verdict.identified, verdict.splits
        (('total', 'controlled', 'interventional'), ('through', 'paths'))
    """

    identified: tuple[str, ...]
    """Some of "total", "controlled", "interventional" and "natural"; for a disparity, of "total" and "disparity"."""
    assumptions: tuple[Assumption, ...]
    """The assumptions that the estimand needs."""
    post_exposure_confounders: tuple[str, ...]
    """The nodes that the exposure affects and that confound the mediators and the outcome."""
    via: bool
    """Whether the indirect effect can be split by mediator in their causal order."""
    adjustment_set: tuple[str, ...] | None
    """Measured confounders that identify more than the declared ones: empty to adjust for nothing, None if none do."""
    _question: str
    _reasons: dict[str, str] = field(hash=False)
    _notes: tuple[str, ...]
    splits: tuple[str, ...] = ()
    """The splits of the indirect effect that are identified: some of "via", "through" and "paths"."""
    #: What the summary speaks of, in words.
    _kinds: dict[str, str] = field(default_factory=KINDS.copy, hash=False)

    def reason(self, kind: str) -> str:
        """Why a kind of effect is not identified.

        Args:
            kind: One of the kinds that `identified` or `splits` can hold.

        Returns:
            Whole sentences, or empty text if it is identified.
        """
        kinds = dict.fromkeys([*self._kinds, *self.splits, *self._reasons])
        check_choice(kind, kinds, f"There is no kind of effect called {kind!r}.")
        return self._reasons.get(kind, "")

    def __str__(self) -> str:
        lines = [self._question, *(_wrapped(f"{head}: {kinds}.") for head, kinds in summary_of(self)), ""]
        for assumption in self.assumptions:
            lines.append(f"{assumption.name} {'is implied by the graph' if assumption.holds else 'FAILS'}")
            lines.append(_wrapped(assumption.statement, "   "))
            if not assumption.holds:
                lines.append(f"   Open path: {assumption.path_text}")
        return "\n".join([*lines, "", *map(_wrapped, self._notes)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        # Text inherits its colour and fills are translucent, so that any theme shows through.
        cell = "text-align:left;vertical-align:top;padding:.35em .7em;border-top:1px solid #8886"
        rows = []
        for assumption in self.assumptions:
            status, tint = ("implied by the graph", "none") if assumption.holds else ("fails", "#d55e0040")
            path = "" if assumption.holds else f"<br>Open path: <b>{escape(assumption.path_text or '')}</b>"
            rows.append(
                f'<tr style="background:none"><th scope="row" style="{cell}">{assumption.name}</th>'
                f'<td style="{cell};white-space:nowrap;background:{tint}">{status}</td>'
                f'<td style="{cell}">{escape(assumption.statement)}{path}</td></tr>'
            )
        summary = "<br>".join(f"<b>{head}:</b> {kinds}." for head, kinds in summary_of(self))
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes)
        return (
            '<div class="causalmed-identification tex2jax_ignore mathjax_ignore" style="max-width:52em">'
            f"<p><b>{escape(self._question)}</b></p><p>{summary}</p>"
            '<table style="border-collapse:collapse;color:inherit;table-layout:auto;margin-left:0">'
            f"{''.join(rows)}</table>{notes}</div>"
        )


def for_every_pair(verdicts: Mapping[tuple[str, str], Identification]) -> Identification:
    """One verdict on several exposures and outcomes. It identifies what each of their single studies does."""
    each, kinds, reasons = list(verdicts.values()), dict[str, str](), dict[str, str]()
    for (exposure, outcome), verdict in verdicts.items():
        kinds |= verdict._kinds
        for kind, reason in verdict._reasons.items():
            reasons[kind] = f"{reasons.get(kind, '')} Of {exposure} on {outcome}: {reason}".lstrip()
    exposures, outcomes = (in_words(dict.fromkeys(names)) for names in zip(*verdicts, strict=True))
    return Identification(
        identified=tuple(kind for kind in each[0].identified if kind not in reasons),
        assumptions=tuple(dict.fromkeys(assumption for verdict in each for assumption in verdict.assumptions)),
        post_exposure_confounders=tuple(
            dict.fromkeys(name for verdict in each for name in verdict.post_exposure_confounders)
        ),
        via=all(verdict.via for verdict in each),
        adjustment_set=None,
        _question=f"Effects of {exposures} on {outcomes}",
        _reasons=reasons,
        _notes=tuple(dict.fromkeys(note for verdict in each for note in verdict._notes)),
        splits=tuple(split for split in each[0].splits if split not in reasons),
        _kinds=kinds,
    )


def in_words(names: Iterable[str], most: int = 8) -> str:
    """Names as they are written in a sentence, without quotes: a, b and c."""
    words = list(names)
    if len(words) > most:
        words = [*words[: most - 2], f"{len(words) - most + 2} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _wrapped(text: str, head: str = "") -> str:
    return fill(text, 100, initial_indent=head, subsequent_indent=" " * len(head), break_on_hyphens=False)


def summary_of(verdict: Identification) -> list[tuple[str, str]]:
    """Which kinds of effect are identified and which are not, each under a heading."""
    found = [words for kind, words in verdict._kinds.items() if kind not in verdict._reasons]
    lacking = [words for kind, words in verdict._kinds.items() if kind in verdict._reasons]
    summary = [("Identified", "; ".join(found) or "nothing"), ("Not identified", "; ".join(lacking))]
    return [(head, kinds) for head, kinds in summary if kinds]


def notes_of(verdict: Identification) -> tuple[str, ...]:
    """The remarks that follow the assumptions."""
    return tuple(verdict._notes)
