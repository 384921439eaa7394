"""The works that we cite, as the manual's list of references has them; and citations of them by author and year.

Those stay right when a paragraph is pasted into a paper.
"""

import re
from collections.abc import Sequence

_AUTHORS_AND_YEAR = re.compile(r"(.+?) \((\d{4}[a-z]?)\)\.")
_INITIALS = re.compile(r" ([A-Z-]+)$")

NATURAL_EFFECTS = (
    "Robins JM, Greenland S (1992). Identifiability and exchangeability for direct and indirect effects. Epidemiology "
    "3(2), 143-155."
)
RANDOMISED_ANALOGUES = (
    "VanderWeele TJ, Vansteelandt S, Robins JM (2014). Effect decomposition in the presence of an exposure-induced "
    "mediator-outcome confounder. Epidemiology 25(2), 300-306."
)
FOUR_WAY = (
    "VanderWeele TJ (2014). A unification of mediation and interaction: a 4-way decomposition. Epidemiology 25(5), "
    "749-761."
)
SANDWICH = "Stefanski LA, Boos DD (2002). The calculus of M-estimation. The American Statistician 56(1), 29-38."
BOOTSTRAP = "Efron B, Tibshirani RJ (1993). An Introduction to the Bootstrap. Chapman and Hall."
RUBINS_RULES = "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley."
AGREMA = (
    "Lee H, Cashin AG, Lamb SE and others (2021). A guideline for reporting mediation analyses of randomized trials "
    "and observational studies: the AGReMA statement. JAMA 326(11), 1045-1056."
)
E_VALUES = (
    "VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing the E-value. Annals "
    "of Internal Medicine 167(4), 268-274."
)
MEDIATIONAL_E_VALUES = (
    "Smith LH, VanderWeele TJ (2019). Mediational E-values: approximate sensitivity analysis for unmeasured "
    "mediator-outcome confounding. Epidemiology 30(6), 835-837."
)
BOUNDING_FACTORS = (
    "Ding P, VanderWeele TJ (2016). Sharp sensitivity bounds for mediation under unmeasured mediator-outcome "
    "confounding. Biometrika 103, 483-490."
)
ERROR_CORRELATION = (
    "Imai K, Keele L, Yamamoto T (2010). Identification, inference and sensitivity analysis for causal mediation "
    "effects. Statistical Science 25(1), 51-71."
)
REGRESSION_CALIBRATION = (
    "Carroll RJ, Ruppert D, Stefanski LA, Crainiceanu CM (2006). Measurement Error in Nonlinear Models: A Modern "
    "Perspective, 2nd edition. Chapman and Hall/CRC."
)
SIMEX = (
    "Cook JR, Stefanski LA (1994). Simulation-extrapolation estimation in parametric measurement error models. "
    "Journal of the American Statistical Association 89(428), 1314-1328."
)
MC_SIMEX = (
    "Küchenhoff H, Mwalili SM, Lesaffre E (2006). A general method for dealing with misclassification in regression: "
    "the misclassification SIMEX. Biometrics 62(1), 85-96."
)
INDEPENDENCE_TESTS = (
    "Shipley B (2000). A new inferential test for path models based on directed acyclic graphs. Structural Equation "
    "Modeling 7(2), 206-218."
)
SEVERAL_MEDIATORS = (
    "VanderWeele TJ, Vansteelandt S (2014). Mediation analysis with multiple mediators. Epidemiologic Methods 2(1), "
    "95-115."
)
INTERVENTIONAL_SPLIT = (
    "Vansteelandt S, Daniel RM (2017). Interventional effects for mediation analysis with multiple mediators. "
    "Epidemiology 28(2), 258-265."
)
DISPARITIES = (
    "Jackson JW, VanderWeele TJ (2018). Decomposition analysis to identify intervention targets for reducing "
    "disparities. Epidemiology 29(6), 825-835."
)
MODERATED_MEDIATION = (
    "Hayes AF (2015). An index and test of linear moderated mediation. Multivariate Behavioral Research 50(1), 1-22."
)
FIELLER = (
    "Fieller EC (1954). Some problems in interval estimation. Journal of the Royal Statistical Society, Series B "
    "16(2), 175-185."
)
OMITTED_VARIABLES = (
    "Cinelli C, Hazlett C (2020). Making sense of sensitivity: extending omitted variable bias. Journal of the Royal "
    "Statistical Society, Series B 82(1), 39-67."
)
OMITTED_IN_MEDIATION = (
    "Zhang M, Ding P (2022). Interpretable sensitivity analysis for the Baron-Kenny approach to mediation with "
    "unmeasured confounding. arXiv:2205.08030."
)
CLUSTER_MEANS = "Mundlak Y (1978). On the pooling of time series and cross section data. Econometrica 46(1), 69-85."
SMALL_SAMPLES = (
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with multi-stage samples. "
    "Survey Methodology 28(2), 169-181."
)
TWO_WAY_CLUSTERS = (
    "Cameron AC, Gelbach JB, Miller DL (2011). Robust inference with multiway clustering. Journal of Business and "
    "Economic Statistics 29(2), 238-249."
)
HISTORY_DRAW = (
    "Zheng W, van der Laan M (2017). Longitudinal mediation analysis with time-varying mediators and exposures, with "
    "application to survival outcomes. Journal of Causal Inference 5(2)."
)
LANDMARK = (
    "van Houwelingen HC (2007). Dynamic prediction by landmarking in event history analysis. Scandinavian Journal of "
    "Statistics 34(1), 70-85."
)
TIME_VARYING = (
    "VanderWeele TJ, Tchetgen Tchetgen EJ (2017). Mediation analysis with time varying exposures and mediators. "
    "Journal of the Royal Statistical Society, Series B 79(3), 917-938."
)
COMPATIBLE_IMPUTATION = (
    "Bartlett JW, Seaman SR, White IR, Carpenter JR (2015). Multiple imputation of covariates by fully conditional "
    "specification: accommodating the substantive model. Statistical Methods in Medical Research 24(4), 462-487."
)
FACTOR_SCORES = (
    "Croon M (2002). Using predicted latent scores in general latent structure models. In Marcoulides G, "
    "Moustaki I (editors), Latent Variable and Latent Structure Models, 195-223. Erlbaum."
)
STRUCTURE_AFTER_MEASUREMENT = (
    "Rosseel Y, Loh WW (2022). A structural after measurement approach to structural equation modeling. "
    "Psychological Methods."
)


class Citations:
    """Collects the works that a text cites."""

    def __init__(self) -> None:
        self._works: dict[str, str] = {}

    def __call__(self, *works: str) -> str:
        """Such as " (Robins and Greenland 1992)", to follow a word. Empty for no works."""
        # An approach may spell a journal otherwise than the manual does, so a work goes by its authors, year and title.
        self._works |= {". ".join(work.split(". ")[:2]): work for work in works}
        return f" ({'; '.join(map(_short, works))})" if works else ""

    def references(self) -> tuple[str, ...]:
        return tuple(sorted(self._works.values(), key=str.casefold))


def _short(work: str) -> str:
    """A work that is not written as "Name AB, Name CD (2020). Title" is given whole."""
    if not (found := _AUTHORS_AND_YEAR.match(work)):
        return work.removesuffix(".")
    authors, year = found.groups()
    surnames = [_INITIALS.sub("", author) for author in authors.removesuffix(" and others").split(", ")]
    if len(surnames) > 2 or authors.endswith(" and others"):
        return f"{surnames[0]} et al. {year}"
    return f"{' and '.join(surnames)} {year}"


def in_apa_style(text: str, works: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """A text and its references, as in "(Robins & Greenland, 1992)" and "Robins, J. M., & Greenland, S. (1992)"."""
    for work in filter(_AUTHORS_AND_YEAR.match, works):
        authors, _, year = _short(work).rpartition(" ")
        text = text.replace(f"{authors} {year}", f"{authors.replace(' and ', ' & ')}, {year}")
    return text, tuple(map(_apa_entry, works))


def _with_stops(initials: re.Match[str]) -> str:
    return ", " + "-".join(" ".join(f"{letter}." for letter in part) for part in initials[1].split("-"))


def _apa_entry(work: str) -> str:
    if not (found := _AUTHORS_AND_YEAR.match(work)):
        return work
    names = found[1].removesuffix(" and others").split(", ")
    authors = [_INITIALS.sub(_with_stops, name) for name in names]
    if found[1].endswith(" and others"):
        authors.append("et al.")
    elif len(authors) > 1:
        authors[-1] = f"& {authors[-1]}"
    rest = re.sub(r"(?<=: )[a-z]", lambda letter: letter[0].upper(), work[found.end() :])
    rest = re.sub(r" (\d+(?:\(\d+\))?(?:, \d+-\d+)?)\.$", lambda place: f", {place[1].replace('-', '–')}.", rest)
    return f"{', '.join(authors)} ({found[2]}).{rest}"
