"""What the checks of the models found, in words that claim no more than their table shows."""

from typing import Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from causalmed.display.words import counted, joined
from causalmed.report.text import variables
from causalmed.report.text.pairs import named_pairs, sentences_once
from causalmed.results.findings import Findings
from causalmed_graphs.verdict import in_words

Verdict: TypeAlias = Literal["flagged", "not done", "no sign of misfit", "misfit that matters little", "unresolved"]


def verdicts(checks: pd.DataFrame) -> list[Verdict]:
    """A misfit matters little only if mending it is known to move no effect by a standard error."""
    cases: dict[Verdict, pd.Series] = {
        "flagged": checks["flagged"].astype(bool),
        "not done": checks["p_value"].isna(),
        "no sign of misfit": checks["p_value"] >= 0.05,
        "misfit that matters little": checks["shift"] < 1,
    }
    return cast(list[Verdict], np.select(list(cases.values()), list(cases), "unresolved").tolist())


def models_with(result: Findings, verdict: Verdict) -> str:
    """The nodes that have a check with this verdict. A flagged node's other faults are part of that."""
    found = list(zip(result.checks["node"], verdicts(result.checks), strict=True))
    nodes = [node for node, own in found if own == verdict and (verdict == "flagged" or (node, "flagged") not in found)]
    return in_words((variables.title(variables.measured_graph(result), node) for node in dict.fromkeys(nodes)), 100)


def why_unchecked(result: Findings) -> str:
    """Empty unless the checks were tried and none could be done."""
    if set(verdicts(result.checks)) != {"not done"}:
        return ""
    latent = "They hold latent values, which are not seen." if result.measurement is not None else ""
    return f"The models could not be checked. {latent or 'result.checks says why.'}"


def checks_summary(result: Findings) -> str:
    return " ".join(sentences_once({name: [_summary(part)] for name, part in named_pairs(result).items()}))


def _summary(result: Findings) -> str:
    found = verdicts(result.checks)
    if not (done := len(found) - found.count("not done")):
        return why_unchecked(result) or "The models were not checked."
    flagged, unresolved = found.count("flagged"), models_with(result, "unresolved")
    return joined(
        " ",
        f"Of {counted(done, 'check')} of the models, {flagged or 'none'} {'were' if flagged > 1 else 'was'} flagged.",
        unresolved and f"A test suggests misfit in the modelling of {unresolved}, which was not shown to be harmless.",
        f"{counted(len(found) - done, 'other')} could not be done." if done < len(found) else "",
    )
