"""How much of an HIV treatment's benefit runs through the CD4 count?

ACTG 175 (Hammer and others 1996) randomised patients to zidovudine alone (treat = 0) or to one of three newer
regimens. The CD4 count was measured at about 20 weeks. The event is a halving of that count, AIDS or death.
"""

import causalmed as cm

trial = cm.datasets.load("actg175")
trial[["cd40", "cd420"]] **= 0.5  # CD4 counts are skewed, so take their roots.

study = cm.Study(
    *cm.confounders("age", "karnof", "symptom", "preanti", "cd40"),
    cm.Exposure("treat", label="Newer regimen"),
    cm.Mediator("cd420", label="CD4 at 20 weeks"),
    cm.Outcome("days", family="coxph", event="cens", label="progression", unit="days"),
)
result = study.estimate(trial, landmark=175, horizon=730, scale="additive")

print(result)
result.report("report.html")
print("\nThe report is in report.html.")
