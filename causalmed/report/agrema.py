"""The 25 items of the AGReMA reporting guideline (Lee and others 2021): where a report has each, and what it cannot."""

from collections.abc import Iterator

from causalmed.display import references
from causalmed.display.blocks import Block, Grid, Row, Text

_FOR_THE_AUTHOR = {
    1: ("Title", "Say in the title that the study uses mediation analysis."),
    2: ("Abstract", "Summarise the aims, methods, results and conclusions of the mediation analysis."),
    3: ("Background and rationale", "Give the evidence or theory for this exposure, mediator and outcome."),
    4: ("Objectives", "State the aims, and whether mediation was the primary or a secondary one."),
    5: ("Study registration", "Cite any protocol or registration, and say where you departed from it."),
    6: ("Study design and source of data", "Describe the original study, and where its details can be found."),
    7: ("Participants", "Give the target population, eligibility criteria, setting and dates."),
    8: ("Sample size", "Say whether a sample size was calculated for the mediation analysis, and how."),
    12: ("Measurement", "Say how and when each variable was measured, and whether assessors were blinded."),
    13: ("Measurement levels", "Say whether each variable was measured on individuals or on groups."),
    16: ("Ethical approval", "Name the committee that approved the study, and say how consent was obtained."),
    20: ("Limitations", "Discuss the likely sources of bias, and how plausible the assumptions are here."),
    21: ("Interpretation", "Weigh the size and uncertainty of the estimates against other evidence."),
    22: ("Implications", "Discuss what follows for practice, policy and science."),
    23: ("Funding and role of sponsor", "List the funders, and their part in the work."),
    24: ("Conflicts of interest", "Declare those of every author."),
    25: ("Data and code", "Say where the data can be had. The study file below is the analysis's code."),
}
_IN_THE_REPORT = {
    9: ("Effects of interest", "Methods"),
    10: ("Assumed causal model", "Figure 1"),
    11: ("Causal assumptions", "Assumptions; Methods"),
    14: ("Statistical methods", "Methods"),
    15: ("Sensitivity analyses", "Methods"),
    17: ("Participants (results)", "The sample"),
    18: ("Outcomes and estimates", "Effects; Fitted models"),
    19: ("Sensitivity parameters", "Sensitivity analysis"),
}


def checklist(*, has_table_1: bool, has_sensitivity: bool) -> Iterator[Block]:
    lacking = {}
    if not has_table_1:
        lacking[17] = "Describe the participants at baseline. This report has only their number."
    if not has_sensitivity:
        lacking[15] = "Describe any analysis of sensitivity to the assumptions. This report has none."
        lacking[19] = "Give the results of any such analysis."
    wanted = _FOR_THE_AUTHOR | {item: (_IN_THE_REPORT[item][0], words) for item, words in lacking.items()}
    given = {item: entry for item, entry in _IN_THE_REPORT.items() if item not in lacking}
    yield Text("AGReMA is the guideline for reporting mediation analyses. Its items are put here in our own words.")
    yield Text(references.AGREMA, "small")
    for caption, header, items in (
        ("What only the author can supply", "What to add", wanted),
        ("What this report supplies", "Section", given),
    ):
        yield Text(caption, "heading")
        rows = [Row([f"{item}. {topic}", words]) for item, (topic, words) in sorted(items.items())]
        yield Grid(["Item", header], rows, [False, False])
