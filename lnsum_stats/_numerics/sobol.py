"""Independently scrambled Sobol sequences, or shifted lattices, as normal points."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.stats import qmc

from .._kernels import Floats, native

REPLICATES = 16
# The points in one block of each replicate.
ROUND = REPLICATES * native.LANES
# Student's 99% factor, with a margin: stopping when the spread is small selects for underestimates.
BOUND_FACTOR = 1.2 * float(special.stdtrit(REPLICATES - 1, 0.995))
# From this accuracy on, normals are made in single precision. They do not depend on the model, so results stay smooth.
SINGLE_PRECISION = 9e-7

# Found component by component among 1,500 random odd numbers each, for the least product of the errors P_4 with weights
# 1/2 (Sloan and Joe 1994) at 2^11 to 2^17 points. On more axes Sobol points do as well.
_GENERATOR = (1, 27785, 8709, 4657, 21717, 65469, 48329, 56989)
LATTICE_AXES = len(_GENERATOR)

Words = NDArray[np.uint32]


def spread(values: Floats, axis: int = 0) -> Floats:
    """The standard deviation along an axis, even if its square would overflow."""
    unit = abs(values).max(axis=axis, initial=1e-300, keepdims=True)
    return (values / unit).std(axis=axis, ddof=1) * unit.squeeze(axis)


def replicate_bound(replicates: Floats) -> Floats:
    """The 99% bound on the error of their mean. They run along the first axis."""
    return BOUND_FACTOR * spread(replicates) / np.sqrt(len(replicates))


@lru_cache(maxsize=32)
def _directions(dimension: int, bits: int) -> Words:
    """The first direction numbers, bit-reversed. In Gray-code order, point 2^(j+1) - 1 is number j."""
    sequence = qmc.Sobol(dimension, scramble=False, bits=native.SOBOL_BITS)
    numbers = np.zeros((dimension, native.SOBOL_BITS), np.uint32)
    sequence.random(1)
    for j in range(bits):
        if j:
            sequence.fast_forward(2**j - 1)
        point = (sequence.random(1)[0] * 2.0 ** (j + 1)).astype(np.uint32)
        for digit in range(j + 1):
            numbers[:, j] |= ((point >> np.uint32(j - digit)) & np.uint32(1)) << np.uint32(digit)
    return numbers


@dataclass(frozen=True, eq=False)
class Stream:
    """One scramble per replicate. Points come in blocks of `native.LANES`, half of them mirror images."""

    keys: Words
    is_lattice: bool = False

    @classmethod
    def draw(cls, rng: np.random.Generator, dimension: int, replicates: int = REPLICATES) -> "Stream":
        # Dimension first, so that the leading coordinates keep their scrambles when a term is added.
        keys = rng.integers(1 << 32, size=(dimension, replicates, 2), dtype=np.uint32)
        return cls(np.ascontiguousarray(keys.transpose(1, 0, 2)))

    def as_lattice(self) -> "Stream":
        """Shifted lattices in place of Sobol points: far better for a smooth periodic integrand on a few axes."""
        keys = self.keys.copy()
        keys[..., 1] = _GENERATOR[: keys.shape[1]]
        return Stream(keys, is_lattice=True)

    def points(
        self, maps: Floats, blocks: range, replicates: slice = slice(None), accuracy: float = 0.0
    ) -> native.SobolPoints:
        """Normals sent through `axis_map`s, replicate after replicate, for an integral of this relative accuracy."""
        bits = (blocks.stop * native.LANES // 2 - 1).bit_length()
        directions, roughly = _directions(len(maps), bits + -bits % 4), accuracy >= SINGLE_PRECISION
        return native.SobolPoints(
            directions, self.keys[replicates], maps, blocks.start, len(blocks), roughly, self.is_lattice
        )

    def normals(self, maps: Floats, blocks: range) -> tuple[Floats, Floats]:
        """The `points` by column, and their log weights."""
        return self.points(maps, blocks).as_arrays()
