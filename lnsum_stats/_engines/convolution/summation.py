"""The order in which independent terms are added up, whatever stands for a partial sum."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from ..._kernels import Floats

Partial = TypeVar("Partial")
Groups = tuple[tuple[float, float, int], ...]  # level, variance, number of such terms


def group_terms(level: Floats, variance: Floats) -> Groups:
    kinds, counts = np.unique(variance + 1j * level, return_counts=True)
    return tuple(zip(kinds.imag, kinds.real, counts, strict=True))


def adder(
    term: Callable[[float, float], Partial], add: Callable[[Partial, Partial], Partial], kept: int = 0
) -> Callable[[Groups], Partial]:
    """Halves the list, and then the number of equal terms, which makes their cost logarithmic.

    It remembers the last `kept` branches, so that changing one term redoes only its own.
    """

    @lru_cache(kept)
    def total(groups: Groups) -> Partial:
        if len(groups) > 1:
            return add(total(groups[: len(groups) // 2]), total(groups[len(groups) // 2 :]))
        level, variance, count = groups[0]
        one = many = term(level, variance)
        for bit in bin(count)[3:]:
            many = add(many, many)
            if bit == "1":
                many = add(many, one)
        return many

    return total


def count_additions(groups: Groups) -> int:
    return sum(int(count).bit_length() + int(count).bit_count() - 1 for *_, count in groups) - 1
