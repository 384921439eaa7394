"""Several exposures or outcomes. Each pair is put in words as its own study would be, and what they share, once."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Self

from causalmed.display.words import all_of, small
from causalmed.results.findings import PAIR_LEVELS, Findings, Found, pairs_of
from causalmed_graphs.errors import OptionError, listing


class PairName(str):
    """Such as "Smoking on Mood". It remembers its two ends, so that all the pairs that share one can go by it."""

    ends: tuple[str, str]

    def __new__(cls, exposure: str, outcome: str) -> Self:
        name = super().__new__(cls, f"{exposure} on {outcome}")
        name.ends = exposure, outcome
        return name


def named_pairs(result: Found, choice: Mapping[str, object] | None = None) -> dict[str, Found]:
    """Each pair's result, under its `PairName`. The pair of a single study has the empty name.

    `choice` may hold an `exposure` or an `outcome`, to keep only its pairs.
    """
    pairs = dict(pairs_of(result))
    is_single = len(pairs) == 1
    for place, key in enumerate(PAIR_LEVELS):
        if (wanted := (choice or {}).get(key)) is not None:
            if wanted not in (names := list(dict.fromkeys(pair[place] for pair in pairs))):
                raise OptionError(f"This result has no {key} {wanted!r}. Choose from {listing(names, 'or')}.")
            pairs = {pair: part for pair, part in pairs.items() if pair[place] == wanted}
    titles = [PairName(part.exposure.title, part.outcome.title) for part in pairs.values()]
    if len(set(titles)) < len(titles):  # Two nodes have one label.
        titles = [PairName(*pair) for pair in pairs]
    return {"" if is_single else title: part for title, part in zip(titles, pairs.values(), strict=True)}


def within_a_pair(choice: Mapping[str, object]) -> dict[str, object]:
    """What is left to choose once the pair is chosen."""
    return {key: value for key, value in choice.items() if key not in PAIR_LEVELS}


def each_once(said: Mapping[str, Sequence[str]], form: str = "{text} ({names})") -> Iterator[str]:
    """Each text once, with the names of those that say it unless they all do."""
    for text, names in _by_whom(said):
        yield form.format(text=text, names=names) if names else text


def sentences_once(said: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """The same for a paragraph, in which a sentence that is not true of all opens by saying of which it is."""
    for text, names in _by_whom(said):
        yield f"For {names}, {text if text[1:2].isupper() else small(text)}" if names else text


def of_each_pair(result: Findings, say: Callable[[Findings], Iterable[str]]) -> list[str]:
    """What is said of each pair, with what they share said once."""
    return list(sentences_once({name: list(say(part)) for name, part in named_pairs(result).items()}))


def _by_whom(said: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, str]]:
    """Texts in their order, so that those which stand in for each other come together."""
    places = sorted(((k, text) for texts in said.values() for k, text in enumerate(texts)), key=lambda each: each[0])
    for text in dict.fromkeys(text for _, text in places):
        having = [name for name, texts in said.items() if text in texts]
        yield text, "" if len(having) == len(said) else _in_short(having, list(said))


def _in_short(some: Sequence[str], everyone: Sequence[str]) -> str:
    pairs = [name for name in everyone if isinstance(name, PairName)]
    for end in (1, 0):
        shared = dict.fromkeys(name.ends[end] for name in pairs if name in some)
        if [name for name in pairs if name.ends[end] in shared] == some:
            return all_of(shared)
    return all_of(some)
