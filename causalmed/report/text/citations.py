"""Citations by author and year, which stay right when a paragraph is pasted into a paper."""

import re

_WORK = re.compile(r"(.+?) \((\d{4}[a-z]?)\)\.")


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
    if not (found := _WORK.match(work)):
        return work.removesuffix(".")
    authors, year = found.groups()
    surnames = [re.sub(r" [A-Z-]+$", "", author) for author in authors.removesuffix(" and others").split(", ")]
    if len(surnames) > 2 or authors.endswith(" and others"):
        return f"{surnames[0]} et al. {year}"
    return f"{' and '.join(surnames)} {year}"
