"""All the checks of one complete table, from the evidence to the verdicts."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from causalmed.core.caching import cached_property
from causalmed.core.progress import counted
from causalmed.diagnostics import piles, wording
from causalmed.diagnostics.balance import other_approaches
from causalmed.diagnostics.clusters import may_hide_clusters
from causalmed.diagnostics.consequence import MATTERS, Comparison, Consequences, Move
from causalmed.diagnostics.direct import CHECK, Disagreement, direct_estimate
from causalmed.diagnostics.evidence import LEVEL, Evidence, not_done
from causalmed.diagnostics.natural_course import CHECK as COURSE
from causalmed.diagnostics.natural_course import natural_course
from causalmed.diagnostics.refit import CANNOT_FIT, Refit
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.search import Path, Search, Step, examine, examine_weights, guarded

# A pile is flagged if it holds this share of the rows, however small the effects are.
_LARGE_PILE = 0.1
# The completed table dilutes a real fault, so it need only hint at one.
_CONFIRMS = 0.01


@dataclass
class Verdict:
    """One row of the table of checks."""

    evidence: Evidence
    #: Adjusted for all the checks.
    p_value: float
    shift: float = np.nan
    flagged: bool = False
    advice: str = ""


@dataclass
class Diagnosis:
    start: Refit
    errors: Mapping[Hashable, float]
    #: The share of the rows that `start` has.
    share: float = 1.0
    #: If `start` has only the rows without gaps: makes the analysis of a completed table, which can overrule them.
    completed: Callable[[], Refit] | None = None
    verdicts: dict[tuple[str, str], Verdict] = field(default_factory=dict)
    #: A message for each node that is flagged.
    warnings: list[str] = field(default_factory=list)
    #: What is worth knowing, such as a fault whose consequence is unknown.
    notes: list[str] = field(default_factory=list)
    _count: int = 1
    _flagged_piles: list[str] = field(default_factory=list)
    _disagreements: dict[Refit, Disagreement] = field(default_factory=dict)

    def run(self) -> "Diagnosis":
        start = self.start
        self._judge_piles()
        models = counted(start.models.values(), "Models", even_pace=False)
        found = [evidence for model in models for evidence in examine(model)]
        balances = examine_weights(start)
        found += [*balances, *self._direct(start)]
        self._count = max(len({(each.node, each.check) for each in found if each.p_value >= 0}), 1)
        for evidence in found:
            self._record(evidence)
        mended = start
        if any(self._speaks(each) and not each.harmless and each.check != CHECK for each in found):
            mended = self._weigh_remedies(balanced=not any(map(self._speaks, balances)))
        self._judge_direct(mended)
        self._judge_natural_course()
        return self

    def _speaks(self, evidence: Evidence) -> bool:
        return evidence.p_value * self._count < LEVEL and not self._excuse(evidence)

    def _excuse(self, evidence: Evidence) -> str:
        """Why strong evidence may be no fault of the model."""
        if not evidence.p_value * self._count < LEVEL:
            return ""
        for name in self._flagged_piles:
            if name in (evidence.node, *evidence.variables) or evidence.check == CHECK:
                return wording.BEHIND_PILE.format(name)
        is_confirmed = self.completed is None or (evidence.node, evidence.check) in self._confirmed
        return "" if is_confirmed else wording.UNCONFIRMED

    @cached_property
    def _confirmed(self) -> set[tuple[str, str]]:
        assert self.completed is not None
        whole = self.completed()
        found = [evidence for model in whole.models.values() for evidence in examine(model)]
        found += [*examine_weights(whole), *self._direct(whole)]
        return {(each.node, each.check) for each in found if each.p_value < _CONFIRMS}

    def _judge_piles(self) -> None:
        """Values under a limit shrink the slopes by about their share, which says whether a small pile matters."""
        start = self.start
        for pile in self._piles:
            as_true = piles.as_true_values(pile, start)
            estimates = start.over().estimates
            sizes = (abs(estimates[start.positions[key]]) / error for key, error in self.errors.items() if error > 0)
            shift = pile.share * max(sizes, default=0)
            # Zeros that the user has no way to declare true are likelier to be so than to be a limit.
            flagged = bool(pile.share >= _LARGE_PILE or shift >= MATTERS) and (as_true is not None or pile.value != 0)
            move = None
            with suppress(*CANNOT_FIT):
                if flagged and as_true is not None:
                    move = Consequences(start, self.errors, self.share).move([], [as_true])
            text = wording.pile(pile, start, as_true, move)
            evidence = Evidence(node := start.graph.declared_name(pile.node), piles.CHECK, pile.p_value)
            shift = move.shift if move is not None and move.shift >= MATTERS else np.nan
            self.verdicts[node, piles.CHECK] = Verdict(evidence, pile.p_value, shift, flagged, text)
            (self.warnings if flagged else self.notes).append(text)
            self._flagged_piles += [node] if flagged else []

    @cached_property
    def _piles(self) -> list[piles.Pile]:
        return piles.piles(self.start)

    def _record(self, evidence: Evidence) -> Verdict:
        """The row for this evidence. What a mended model shows replaces only a check that had found nothing."""
        key, p_value = (evidence.node, evidence.check), float(np.minimum(evidence.p_value * self._count, 1))
        known = self.verdicts.get(key)
        if excuse := self._excuse(evidence):
            if known is None or not self._speaks(known.evidence):
                self.verdicts[key] = Verdict(skipped := not_done(*key, excuse), np.nan, advice=skipped.remark)
            return self.verdicts[key]
        if known is None or (not self._speaks(known.evidence) and (p_value < known.p_value or self._speaks(evidence))):
            verdict = Verdict(evidence, p_value, advice=evidence.remark)
            if evidence.harmless:
                verdict.shift = 0.0
            if self._speaks(evidence) and evidence.harmless and evidence.remark:
                self.notes.append(evidence.remark)
            elif self._speaks(evidence):
                verdict.advice = wording.HARMLESS.format(evidence.node) if evidence.harmless else wording.EXPLAINED
            self.verdicts[key] = verdict
        return self.verdicts[key]

    def _weigh_remedies(self, *, balanced: bool) -> Refit:
        """Find the remedies and their consequence. Returns the analysis with those that are advised."""
        consequences = Consequences(self.start, self.errors, self.share)
        search = Search(self._speaks)
        with suppress(*CANNOT_FIT):
            wide = search.all_at_once(self.start) if balanced else None
            if wide is not None and consequences.move([], wide.refit.remedies).shift < MATTERS:
                return self._judge(wide, consequences)
        path = search.run(self.start)
        try:
            try:
                return self._judge(path, consequences)
            except CANNOT_FIT:
                if not any("family" in step.remedy.fields for step in path.steps):
                    raise
                # A family with a long tail can make a mean infinite, where other remedies would not.
                path = Search(self._speaks, families=False).run(self.start)
                return self._judge(path, consequences)
        except CANNOT_FIT as error:
            for step in path.steps:
                self._concern(step, f"The wider model gives no effects to compare ({error}).")
            return self.start

    def _judge(self, path: Path, consequences: Consequences) -> Refit:
        remedies = [step.remedy for step in path.steps]
        move = consequences.move_that_matters(remedies) if remedies else None
        kept: list[Remedy] = []
        if move is not None:
            by_strength = sorted(path.steps, key=lambda step: step.evidence.p_value)
            kept = consequences.fewest(remedies, [step.remedy for step in by_strength])
        for step in path.steps:
            self._record(step.evidence)
        for evidence in path.unremedied:
            advice = evidence.remark or "No declaration that was tried mends it."
            self._concern(Step(evidence, Remedy(evidence.node), evidence.node), advice)
        if not remedies:
            return self.start
        left = consequences.move(kept, remedies)
        for verdict in self.verdicts.values():
            if verdict.advice == wording.EXPLAINED:
                verdict.shift = left.shift
        for step in reversed(path.steps):  # So that a check's first finding has the last word.
            verdict = self._record(step.evidence)
            why = wording.left_alone(left, after_others=bool(kept))
            verdict.shift, verdict.advice = left.shift, f"{wording.fault([step], self.start)} {why}"
        if move is not None:
            self._flag_move([step for step in path.steps if step.remedy in kept], consequences, move)
        # A slope that varies may leave the estimates as they are, and yet make a model's own errors too small.
        slopes = [step for step in path.steps if "random" in step.remedy.fields]
        if move is None and slopes and (widening := consequences.understated([step.remedy for step in slopes])):
            self._flag(slopes, left.shift, lambda _: wording.widening(*widening, self.start))
        return self.start.with_only(kept)

    def _flag_move(self, steps: Sequence[Step], consequences: Consequences, of_all: Move) -> None:
        move = consequences.move([], [step.remedy for step in steps])
        # The advised remedies may give only most of the move that made the faults matter.
        largest = move if move.shift >= MATTERS else of_all
        self._flag(steps, largest.shift, lambda others: wording.consequence(move, self.start, others, largest))

    def _flag(self, steps: Sequence[Step], shift: float, consequence: Callable[[list[str]], str]) -> None:
        """A warning for each node. `consequence` says what the remedies do, given the other nodes that have one."""
        changes = self.start.changes([step.remedy for step in steps])
        declared_name = self.start.graph.declared_name
        nodes = list(dict.fromkeys(step.remedy.node for step in steps))
        for node in nodes:
            own = [step for step in steps if step.remedy.node == node]
            remedy = wording.remedy(node, [step.remedy for step in own], changes, self.start)
            others = [other for other in nodes if other != node]
            curved = {name for step in own for name in step.evidence.variables}
            limits = [wording.pile(pile, self.start) for pile in self._piles if declared_name(pile.node) in curved]
            hiding = [name for step in own if (name := may_hide_clusters(step.evidence, self.start))]
            first = [wording.HIDDEN_CLUSTERS.format(name) for name in hiding[:1]]
            sentences = [*first, wording.fault(own, self.start), consequence(others), remedy, *limits]
            self.warnings.append(" ".join(sentences))
            for step in own:
                verdict = self._record(step.evidence)
                same = [each for each in own if each.evidence.check == step.evidence.check]
                verdict.evidence, verdict.shift, verdict.flagged = same[0].evidence, shift, True
                verdict.advice = f"{wording.fault(same, self.start)} {remedy}"

    def _concern(self, step: Step, advice: str) -> None:
        text = f"{wording.fault([step], self.start)} How far that moves the effects is not known. {advice}"
        self._record(step.evidence).advice = text
        self.notes.append(text)

    def _judge_natural_course(self) -> None:
        start = self.start
        found = guarded(lambda: natural_course(start), start.graph.declared_name(start.outcome), COURSE)
        for evidence in found:
            p_value = float(np.minimum(evidence.p_value * len(found), 1))
            advice = evidence.fault if p_value < LEVEL else evidence.remark
            self.verdicts[evidence.node, COURSE] = Verdict(evidence, p_value, advice=advice)
        apart = [each for each in found if each.p_value * len(found) < LEVEL]
        if apart and not self.warnings:
            self.notes.append(f"{apart[0].fault} See result.plot_checks().")

    def _direct(self, refit: Refit) -> list[Evidence]:
        def check() -> list[Evidence]:
            if (found := direct_estimate(refit, self.errors)) is None:
                return []
            evidence, self._disagreements[refit] = found
            return [evidence]

        return guarded(check, refit.outcome, CHECK)

    def _judge_direct(self, mended: Refit) -> None:
        """A disagreement is flagged with the remedies that end it, or else with an approach that can bear it."""
        start = self.start
        if (found := self._disagreements.get(start)) is None:
            return
        verdict = self.verdicts[start.outcome, CHECK]
        if np.isnan(verdict.p_value):
            return
        verdict.shift = found.shift
        if not (self._speaks(verdict.evidence) and found.shift >= MATTERS):
            verdict.advice = ""
            return
        verdict.flagged, text = True, wording.disagreement(found, start)
        if mended is not start and self._is_ended(found, mended):
            verdict.advice = f"{text} Mending the other flagged checks ends that."
            return
        verdict.advice = f"{text} {self._robust_remedy(mended)}"
        self.warnings.append(verdict.advice)

    def _is_ended(self, found: Disagreement, mended: Refit) -> bool:
        """Whether the remedies bring the total effect to its direct estimate; or else, what the dearer test says."""
        start = self.start
        key = next(key for key, position in start.positions.items() if position == found.position)
        if key in mended.positions:
            total = found.fitted + Comparison(start, mended, {key: self.errors[key]}).changes.item()
            if abs(total - found.direct) < MATTERS * self.errors[key]:
                return True
        return not any(map(self._speaks, self._direct(mended))) or self._disagreements[mended].shift < MATTERS

    def _robust_remedy(self, mended: Refit) -> str:
        if (remedy := mended.first_possible(other_approaches(mended))) is not None:
            return wording.remedy(remedy.node, [remedy], mended.changes([remedy]), mended)
        return "Give them more flexible formulas or other families, and see study.compare()."
