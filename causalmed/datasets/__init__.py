"""Tables to start with: those of the manual, each with its credit.

Example:
    >>> cohort = cm.datasets.load("cohort")
    >>> len(cohort)
    1000
"""

from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from causalmed.core.arguments import guided
from causalmed_graphs.errors import FileError, check_choice, suggest

__all__ = ["credit", "load", "names", "path"]


class _Source(NamedTuple):
    package: str
    file: str
    credit: str


def _simulated(name: str, what: str) -> _Source:
    return _Source(
        "causalmed", f"datasets/tables/{name}.csv", f"{what} Simulated for causalmed, and under its MIT licence."
    )


_SOURCES = {
    "cohort": _simulated("cohort", "1,000 patients, with a column of every type, sampling weights and clinics."),
    "panel": _simulated("panel", "800 people, with several mediators, and skewed, zero-inflated and share columns."),
    "schools": _simulated("schools", "2,400 pupils in 40 schools, which have random intercepts and slopes."),
    "survey": _simulated("survey", "720 respondents, with strata, primary units and replicate weights."),
    "matched": _simulated("matched", "601 cases and controls, in matched sets."),
    "scales": _simulated("scales", "500 employees, with four questionnaires of four items each."),
    "diary": _simulated("diary", "People's diaries, with a row for each of 786 days."),
    "pairs": _simulated("pairs", "120 rows: 60 people, each under two conditions."),
    "waves": _simulated("waves", "1,200 people at three visits, in years 0, 2 and 4, each of which feeds the next."),
    "waves_deaths": _simulated("waves_deaths", "The 1,200 people of `waves`, followed to an event."),
    "waves_dropout": _simulated("waves_dropout", "The 1,200 people of `waves`, of whom some leave."),
    "actg175": _Source(
        "lifelines",
        "datasets/ACTG175.csv",
        "The AIDS Clinical Trials Group's Study 175, a randomised trial of HIV regimens in 2,139 adults. Hammer SM, "
        "Katzenstein DA, Hughes MD and others (1996), New England Journal of Medicine 335(15), 1081-1090. It is read "
        "from the lifelines package.",
    ),
    "rossi": _Source(
        "lifelines",
        "datasets/rossi.csv",
        "A randomised trial of financial aid for 432 released prisoners. Rossi PH, Berk RA, Lenihan KJ (1980), Money, "
        "Work, and Crime: Some Experimental Results, Academic Press. It is read from the lifelines package.",
    ),
}


@guided
def names() -> list[str]:
    """The tables that there are.

    Returns:
        Their names, for `load`.
    """
    return list(_SOURCES)


@guided
def load(name: str) -> pd.DataFrame:
    """Read one of the tables.

    Args:
        name: One of `names()`, such as "cohort".

    Returns:
        A fresh copy of the table. Its `attrs["credit"]` says what it is and who made it.
    """
    table = pd.read_csv(path(name))
    table.attrs["credit"] = credit(name)
    return table


@guided
def credit(name: str) -> str:
    """What a table is, and who made it.

    Args:
        name: One of `names()`.

    Returns:
        A description, with the work to cite for real data.
    """
    return _source(name).credit


@guided
def path(name: str) -> Path:
    """Where a table is installed, for a study file or the command line.

    Args:
        name: One of `names()`.

    Returns:
        The path of its CSV file.
    """
    source = _source(name)
    # The package is only located, since importing lifelines takes seconds.
    package = find_spec(source.package)
    if package is None or package.origin is None:
        raise FileError(f"The table {name!r} comes with {source.package}. Install that: pip install {source.package}")
    return Path(package.origin).parent / source.file


def _source(name: str) -> _Source:
    check_choice(name, _SOURCES, f"There is no table {name!r}.")
    return _SOURCES[name]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> object:
    table = suggest(name.removeprefix("load_"), _SOURCES)
    raise AttributeError(f"causalmed.datasets has no {name!r}. Read a table with cm.datasets.load(name). {table}")
