"""Which effects a graph identifies.

With A the exposure, C the baseline confounders, L the post-exposure ones, M the mediators and Y the outcome:

    A1  Y(a,m) is independent of A given C.
    A2  Y(a,m) is independent of M given A, C and L.
    A3  M(a) is independent of A given C.
    A4  Y(a,m) is independent of M(a*) given C.

Each is read by d-separation once the arrows out of A and M are cut. A4 belongs in the twin network, but a
node's two copies there share their noise and no copy is conditioned on, so merging them opens and closes no
path: the cut graph gives the same answer.

With visits each holds in sequence (Robins 1986): every exposure and mediator is independent of what follows it, given
the history before it.

A disparity sets only the mediators, and so needs only A2.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypeAlias

import networkx as nx

from causalmed_graphs.errors import check_choice
from causalmed_graphs.graph import Graph, check_has_mediator
from causalmed_graphs.pairs import has_several, single_graphs
from causalmed_graphs.paths import CutGraph, path_text
from causalmed_graphs.timeline import Timeline, follows_one_mediator
from causalmed_graphs.verdict import (
    DISPARITY_KINDS,
    KINDS,
    SPLITS,
    Assumption,
    Identification,
    for_every_pair,
    in_words,
)

__all__ = ["Assumption", "Identification", "identify"]

OpenPaths: TypeAlias = dict[str, tuple[str, ...] | None]

_NEEDS = {
    "total": ("back door",),
    "controlled": ("A1", "A2"),
    "interventional": ("A1", "A2", "A3"),
    "natural": ("A1", "A2", "A3", "A4"),
}
ESTIMANDS = ("effect", "disparity")
_AS_DECLARED = "This verdict follows from the graph as declared. The data cannot show that the graph is right."
_A4 = "Whatever confounds the effect of {} on {} is adjusted for at baseline, and is not affected by {}."
_NO_MEDIATOR = "The study has no mediator."
_MOST_SEARCHED = 8  # Every subset of this many doubtful confounders is tried.


def identify(graph: Graph, estimand: str = "effect") -> Identification:
    """Check A1 to A4 for the declared confounders, or for a disparity A2 alone, and say what follows."""
    check_choice(estimand, ESTIMANDS, f"There is no estimand {estimand!r}.")
    if has_several(graph):
        return for_every_pair({pair: identify(each, estimand) for pair, each in single_graphs(graph).items()})
    if graph.repeated and not follows_one_mediator(graph):
        graph = Timeline(graph)
    roles = _Sequence(graph) if isinstance(graph, Timeline) else _Roles(graph)
    paths = roles.paths
    assumptions = {
        name: Assumption(name, statement, paths[name] is None, paths[name], roles.texts.get(name))
        for name, statement in roles.statements().items()
    }
    if estimand == "disparity":
        check_has_mediator(graph)
        return _of_disparity(roles, assumptions["A2"])
    identified = roles.identified(paths)
    better = roles.better_adjustment(identified)

    reasons = {kind: _reason(kind, roles) for kind in KINDS if kind not in identified}
    reasons |= _against_splits(roles, reasons)
    through = f" through {roles.in_words(roles.mediators)}" if graph.mediators else ""
    return Identification(
        identified=identified,
        assumptions=tuple(assumptions.values()) if graph.mediators else (assumptions["A1"],),
        post_exposure_confounders=roles.post_exposure,
        via="via" not in reasons,
        adjustment_set=better,
        _question=f"Effect of {roles.in_words([roles.exposure])} on {roles.in_words([roles.outcome])}{through}",
        _reasons=reasons,
        _notes=(*_notes(roles, identified, reasons, better), *graph.notes, _AS_DECLARED),
        splits=tuple(split for split in SPLITS if split not in reasons),
        _kinds=KINDS | SPLITS if len(graph.declared.mediators) > 1 else KINDS,
    )


def _of_disparity(roles: "_Roles", needed: Assumption) -> Identification:
    exposure, mediators = roles.exposure, in_words(roles.mediators)
    disparity = f"Disparity in {roles.outcome} between the groups of {exposure}"
    note = f"Only {mediators} would be set, and {exposure} would not. So it does not matter what causes {exposure}."
    return Identification(
        identified=tuple(DISPARITY_KINDS) if needed.holds else ("total",),
        assumptions=(needed,),
        post_exposure_confounders=(),
        via=False,
        adjustment_set=None,
        _question=f"{disparity}, and the part that {mediators} could remove",
        _reasons={} if needed.holds else {"disparity": f"A2 fails: the path {needed.path_text} is open."},
        _notes=(note, *roles.graph.notes, _AS_DECLARED),
        _kinds=DISPARITY_KINDS,
    )


class _Roles:
    """A graph's names by role, and the questions of d-separation that are asked of them."""

    def __init__(self, graph: Graph) -> None:
        def named(*roles: str) -> list[str]:
            return [name for name in graph.order if graph[name].role in roles]

        self.graph = graph
        self.exposure, self.outcome = graph.exposure.name, graph.outcome.name
        self.baseline, self.post = named("confounder"), named("post_confounder")
        # Between visits, a competing event is a path of its own. Otherwise it is part of the outcome.
        is_path = any(node.visits for node in graph.mediators)
        competing_paths = named("competing_event") if is_path else []
        self.outcomes = [self.outcome] if is_path else [self.outcome, *named("competing_event")]
        if isinstance(graph, Timeline):
            self.outcomes = named("outcome", "competing_event")
        self.mediators = [*named("mediator"), *competing_paths]
        self.groups = [list(members) for members in graph.groups.values()]
        self.groups += [[name] for name in competing_paths]
        self.affected: set[str] = nx.descendants(graph.dag, self.exposure)
        self.exposures = named("exposure")
        self.exposure_cut = CutGraph(graph.dag, self.exposures)
        self.cut = CutGraph(graph.dag, {*self.exposures, *self.mediators})
        #: With the declared confounders: the path that breaks each assumption, and the text of those that are open.
        self.paths = self.open_paths(self.baseline)
        self.texts = {name: path_text(graph.dag, path) for name, path in self.paths.items() if path}
        self.post_exposure = self._post_exposure_confounders() if self.paths["A4"] else ()

    def in_words(self, names: Iterable[str]) -> str:
        """Nodes by their declared names."""
        return in_words(dict.fromkeys(map(self.graph.declared_name, names)))

    def open_paths(self, baseline: Sequence[str], post: Sequence[str] | None = None) -> OpenPaths:
        """The path that breaks each assumption when these confounders are adjusted for, or None."""
        exposure, mediators, outcome = [self.exposure], self.mediators, self.outcomes
        everything = [*exposure, *baseline, *(self.post if post is None else post)]
        return {
            "back door": self.exposure_cut.open_path(exposure, outcome, baseline),
            "A1": self.cut.open_path(exposure, outcome, baseline),
            "A2": self.cut.open_path(mediators, outcome, everything),
            "A3": self.cut.open_path(exposure, mediators, baseline),
            "A4": self.cut.open_path(mediators, outcome, baseline),
        }

    def identified(self, paths: OpenPaths) -> tuple[str, ...]:
        """The kinds of effect for which none of these paths is open."""
        kinds = KINDS if self.graph.mediators else ("total",)
        return tuple(kind for kind in kinds if not any(paths[need] for need in _NEEDS[kind]))

    def shared_cause(self, steps: Sequence[Sequence[str]]) -> str | None:
        """A path by which a hidden cause joins one of these sets of nodes to a later one."""
        if not self.graph.hidden:
            return None
        cut = CutGraph(self.graph.dag, {self.exposure, *(name for step in steps for name in step)})
        for index, step in enumerate(steps[:-1]):
            if path := cut.open_path(step, [name for later in steps[index + 1 :] for name in later], self.baseline):
                return path_text(self.graph.dag, path)
        return None

    def _post_exposure_confounders(self) -> tuple[str, ...]:
        """What the exposure affects that causes the mediators or the outcome, and is tied to the other."""
        mediators, outcome = self.mediators, self.outcomes
        sides = [(self.cut.ancestry(mediators), outcome), (self.cut.ancestry(outcome), mediators)]
        return tuple(
            name
            for name in (*self.post, *self.graph.hidden)
            if name in self.affected
            and any(name in causes and self.cut.open_path([name], other, self.baseline) for causes, other in sides)
        )

    def better_adjustment(self, identified: tuple[str, ...]) -> tuple[str, ...] | None:
        """The measured baseline set that identifies most, if that is more than the declared one does."""
        post = [name for name in self.post if name in self.affected]
        if len(identified) == len(KINDS) or (not self.graph.hidden and post == self.post):
            return None
        best, most = None, set(identified)
        for baseline in self._candidate_sets():
            if (found := set(self.identified(self.open_paths(baseline, post)))) > most:
                best, most = baseline, found
        return best

    def statements(self) -> dict[str, str]:
        """Each assumption in words."""

        def unconfounded(cause: str, effect: str, given: Sequence[str]) -> str:
            adjusted = f" after adjusting for {in_words(given)}" if given else ""
            return f"Nothing confounds the effect of {cause} on {effect}{adjusted}."

        exposure, mediators, outcome = self.exposure, in_words(self.mediators), self.outcome
        held = f", with {mediators} held fixed," if mediators else ""
        return {
            "A1": unconfounded(exposure, outcome + held, self.baseline).replace(",.", "."),
            "A2": unconfounded(mediators, outcome, [exposure, *self.post, *self.baseline]),
            "A3": unconfounded(exposure, mediators, self.baseline),
            "A4": _A4.format(mediators, outcome, exposure),
        }

    def _candidate_sets(self) -> Iterator[tuple[str, ...]]:
        # If any set separates two nodes, their ancestors do (Tian, Paz and Pearl 1998). So the ancestors of
        # the exposure and the outcome never harm, and what is an ancestor of no later node never helps.
        eligible = [name for name in (*self.baseline, *self.post) if name not in self.affected]
        post = self.affected.intersection(self.post)
        safe = self.cut.ancestry([self.exposure, *self.outcomes])
        usual = safe | self.cut.ancestry(self.mediators)
        useful = usual | self.cut.ancestry(post)
        sets = [useful, usual, self.exposure_cut.ancestry([self.exposure, *self.outcomes]), safe]
        doubtful = [name for name in eligible if name in useful - safe]
        if post and len(doubtful) <= _MOST_SEARCHED:
            sets += [safe.union(some) for size in range(len(doubtful)) for some in combinations(doubtful, size)]
        yield from dict.fromkeys(tuple(name for name in eligible if name in chosen) for chosen in sets)


class _Sequence(_Roles):
    """The same questions of a timeline, in which each exposure and each mediator has its own history."""

    def open_paths(self, baseline: Sequence[str], post: Sequence[str] | None = None) -> OpenPaths:
        exposures = [[name] for name in self.exposures]
        return {
            "back door": self._first_open(self.exposure_cut, exposures, self.outcomes),
            "A1": self._first_open(self.cut, exposures, self.outcomes),
            "A2": self._first_open(self.cut, self.groups, self.outcomes),
            "A3": self._first_open(self.cut, exposures, self.mediators),
            "A4": self.cut.open_path(self.mediators, self.outcomes, baseline),
        }

    def _first_open(
        self, cut: CutGraph, steps: Sequence[Sequence[str]], effects: Sequence[str]
    ) -> tuple[str, ...] | None:
        """A path from one of these sets of nodes to a later effect, which the history before it leaves open."""
        # Without a hidden node the history holds all of a node's causes.
        for step in steps if self.graph.hidden else ():
            history = self.graph.before(step[0])
            if path := cut.open_path(step, set(effects).difference(history), history):
                return path
        return None

    def better_adjustment(self, identified: tuple[str, ...]) -> None:
        return None

    def statements(self) -> dict[str, str]:
        exposure, mediators, outcome = map(self.in_words, (self.exposures, self.mediators, [self.outcome]))
        given, held = "given all that was measured before it.", f", with {mediators} held fixed," if mediators else ","
        return {
            "A1": f"At no visit is the effect of {exposure} on {outcome} confounded{held} {given}",
            "A2": f"At no visit is the effect of {mediators} on {outcome} confounded, {given}",
            "A3": f"At no visit is the effect of {exposure} on {mediators} confounded, {given}",
            "A4": _A4.format(mediators, outcome, exposure),
        }


def _reason(kind: str, roles: _Roles) -> str:
    texts, post_exposure = roles.texts, roles.post_exposure
    if kind == "total":
        return f"The back-door path {texts['back door']} is open."
    if not roles.graph.mediators:
        return _NO_MEDIATOR
    failed = [name for name in _NEEDS[kind] if name in texts]
    if failed == ["A4"] and post_exposure:
        return f"A4 fails: {roles.exposure} affects {in_words(post_exposure)}, and the path {texts['A4']} is open."
    by_path: dict[str, list[str]] = {}
    for name in failed:
        by_path.setdefault(texts[name], []).append(name)
    return " ".join(
        f"{in_words(names)} {'fails' if len(names) == 1 else 'fail'}: the path {text} is open."
        for text, names in by_path.items()
    )


def _against_splits(roles: _Roles, reasons: dict[str, str]) -> dict[str, str]:
    """Why each split of the indirect effect is not identified, for those that are not."""
    if not roles.graph.mediators:
        return dict.fromkeys(SPLITS, _NO_MEDIATOR)
    if isinstance(roles.graph, Timeline):
        return dict.fromkeys(SPLITS, "With visits, the mediators have one joint effect.")
    found = {}
    if roles.post:
        found["via"] = f"needs a study with no post-exposure confounder; this has {in_words(roles.post)}."
    elif "natural" in reasons:
        found["via"] = f"needs natural effects. {reasons['natural']}"
    elif path := roles.shared_cause(roles.groups):
        found["via"] = f"needs mediators that share no hidden cause, but the path {path} is open."
    if "interventional" in reasons:
        found["through"] = found["paths"] = f"needs interventional effects. {reasons['interventional']}"
    elif path := roles.shared_cause([[roles.exposure], *([name] for name in roles.post), *roles.groups]):
        found["paths"] = f"needs steps that share no hidden cause, but the path {path} is open."
    what = {"via": "split by mediator", "through": "effect through each mediator", "paths": "effect along each path"}
    return {split: f"The {what[split]} {need}" for split, need in found.items()}


def _notes(
    roles: _Roles, identified: tuple[str, ...], reasons: dict[str, str], better: tuple[str, ...] | None
) -> Iterator[str]:
    if not roles.graph.mediators:
        yield f"{_NO_MEDIATOR} For more than the total effect, declare one, or search for some with study.screen()."
    if roles.post_exposure:
        names = (f"{name} (unmeasured)" if name in roles.graph.hidden else name for name in roles.post_exposure)
        note = f"Post-exposure confounding by {in_words(names)} rules out natural effects."
        if "interventional" in identified:
            note += " Their interventional analogues, which draw the mediator at random, take their place."
        yield note
    if isinstance(roles.graph, Timeline):
        return
    if "via" in reasons and len(roles.mediators) > 1 and "interventional" in identified:
        yield f"{reasons['via']} For an interventional effect through each mediator, give split='through'."
    if roles.graph.mediators and "interventional" not in identified and not roles.paths["A2"]:
        yield f"A2 holds, and a disparity between the groups of {roles.exposure} needs no more: estimand='disparity'."
    if better is not None:
        post = [name for name in roles.post if name in roles.affected]
        gained = (KINDS[kind] for kind in roles.identified(roles.open_paths(better, post)) if kind not in identified)
        note = f"Adjusting for {in_words(better, len(better)) or 'nothing'} would identify {'; '.join(gained)}."
        if dropped := [name for name in (*roles.baseline, *roles.post) if name not in (*better, *post)]:
            note += f" To do so, declare {in_words(dropped, len(dropped))} as Unmeasured."
        if early := [name for name in better if name in roles.post]:
            moved = in_words(early, len(early))
            note += f" Declare {moved}, which {roles.exposure} does not affect, as Confounder."
        yield note
