"""Which categories of a term need a column for their reference level too."""

from collections.abc import Container, Sequence
from itertools import chain, combinations

Terms = Sequence[Sequence[int]]
"""The positions of each term's factors, the shorter terms first."""


def full_factors(terms: Terms, categories: Container[int]) -> list[list[int]]:
    """R's rule: a category has all its levels unless an earlier term holds the rest of its own.

    So in ``k:age + drug:age``, k has a slope for each level, and drug only a difference in slopes.
    """
    earlier = _Earlier()
    full = []
    for term in terms:
        lone = [k for k in term if k in categories and not earlier.holding(frozenset(term) - {k})]
        full.append(lone)
        earlier.add(frozenset(term))
    return full


def full_factors_of_format_2(terms: Terms, categories: Container[int]) -> list[list[int]]:
    """A category has all its levels unless the rest of its term is itself a term."""
    present = {frozenset(), *map(frozenset, terms)}
    return [
        [k for k in term if k in categories and frozenset(term) - {k} not in present]
        for term in terms
    ]


def without_reference_slope(terms: Terms, categories: Container[int]) -> list[tuple[int, int]]:
    """The terms, each with a category, in which R's rule holds the reference level's slope at 0.

    In ``age:bili + k:age``, it takes ``age:bili`` to stand for ``age``, which it does not.
    """
    earlier = _Earlier()
    found = []
    for place, term in enumerate(terms):
        for k in filter(categories.__contains__, term):
            rest = frozenset(term) - {k}
            holders = earlier.holding(rest)
            if holders and not any(all(j in categories for j in one - rest) for one in holders):
                found.append((place, k))
        earlier.add(frozenset(term))
    return found


class _Earlier:
    """The terms so far, the intercept first, with an index by factor."""

    def __init__(self) -> None:
        self._terms: set[frozenset[int]] = {frozenset()}
        self._with_factor: dict[int, list[frozenset[int]]] = {}

    def add(self, term: frozenset[int]) -> None:
        self._terms.add(term)
        for k in term:
            self._with_factor.setdefault(k, []).append(term)

    def holding(self, factors: frozenset[int]) -> list[frozenset[int]]:
        """The term of just these factors if there is one, and otherwise all that have them."""
        if factors in self._terms:
            return [factors]
        fewest = min((self._with_factor.get(k, []) for k in factors), key=len)
        return [term for term in fewest if factors <= term]


def margins_of(terms: Terms) -> list[list[int]]:
    """For each term, the positions of those that have only some of its factors."""
    places = {frozenset(term): place for place, term in enumerate(terms)}
    margins = []
    for term in terms:
        if 2 ** len(term) <= len(terms):
            parts = chain.from_iterable(combinations(term, size) for size in range(1, len(term)))
            found = [places[part] for part in map(frozenset, parts) if part in places]
        else:
            whole = frozenset(term)
            found = [place for other, place in places.items() if other < whole]
        margins.append(sorted(found))
    return margins
