"""Exact moments. Cumulants are polynomials in expm1(cov) with positive coefficients, so tiny sigmas lose nothing."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from .._kernels import Floats, native
from .._numerics.reductions import largest
from .model import Model
from .structure import SharedFactor, Walk

# A dense raw moment has one product per multiset of terms. This many take about ten seconds.
_MAX_PRODUCTS = 20_000_000
_BATCH = 50_000
# Up to this many terms the dense formulas are as quick as a tree's series, and keep more digits at tiny sigmas.
_FEW_TERMS = 100
# The order times sigma at which the coefficients of those series near overflow.
_WIDEST_SERIES = 16


def summary(model: Model, order: int) -> list[float]:
    """The first `order` of: mean, variance, skewness and excess kurtosis."""
    cumulants, log_unit = _cumulants(model, order)
    with np.errstate(all="ignore"):
        values = [model.offset + cumulants[0] * np.exp(log_unit)]
        if order > 1:
            values.append(np.exp(np.log(cumulants[1]) + 2 * log_unit))
            values += [cumulant / cumulants[1] / cumulants[1] ** (k / 2) for k, cumulant in enumerate(cumulants[2:], 1)]
    return [float(value) for value in values]


def mean_of_terms(model: Model) -> float:
    """Of S - offset."""
    cumulants, log_unit = _cumulants(model, 1)
    return cumulants[0] * math.exp(log_unit)


def standard_deviation(model: Model) -> float:
    """Finite even where the variance overflows."""
    cumulants, log_unit = _cumulants(model, 2)
    return math.sqrt(cumulants[1]) * math.exp(log_unit)


def _cumulants(model: Model, order: int) -> tuple[list[float], float]:
    """Cumulants of (S - offset) / exp(log_unit), and that log_unit."""
    log_unit = largest(model.log_means)
    means = model.sign * np.exp(model.log_means - log_unit)
    if order == 1:
        return [math.fsum(means.tolist())], log_unit
    structure = model.structure
    if isinstance(structure, SharedFactor):
        terms = _times_lognormal(np.array([means, *np.zeros((3, len(means)))]), structure.own)
        total = _times_lognormal(terms.sum(axis=1), structure.shared)
    elif isinstance(structure, Walk):
        total = np.zeros(4)
        means = structure.sign * np.exp(structure.level + np.cumsum(structure.steps) / 2 - log_unit)
        for mean, step in zip(means[::-1], structure.steps[::-1], strict=True):
            total[0] += mean
            total = _times_lognormal(total, step)
    elif (central := _tree_moments(model, means, order)) is not None:
        total = np.append(math.fsum(means), central[2:])
        total[3:] -= 3 * total[1] ** 2
    else:
        total = np.array(list(itertools.islice(_dense_cumulants(means, np.expm1(model.covariance.matrix)), order)))
    total[1] = max(total[1], 0.0)
    return list(total[:order]), log_unit


def _times_lognormal(cumulants: Floats, variance: Floats | float) -> Floats:
    """The first four cumulants of T Y from those of T, for an independent lognormal Y with mean 1."""
    m, k2, k3, k4 = cumulants
    e = np.expm1(variance)
    w = 1 + e
    return np.array(
        [
            m,
            w * k2 + m**2 * e,
            w**3 * k3 + 3 * m * k2 * w * e * (2 + e) + m**3 * e**2 * (3 + e),
            w**6 * k4
            + 3 * k2**2 * w**2 * np.expm1(4 * variance)
            + 4 * m * k3 * w**3 * np.expm1(3 * variance)
            + 6 * m**2 * k2 * w * e**2 * (8 + e * (10 + e * (5 + e)))
            + m**4 * e**3 * (16 + e * (15 + e * (6 + e))),
        ]
    )


def _tree_moments(model: Model, means: Floats, order: int) -> Floats | None:
    """Central moments from the zeroth, in linear time, if the terms are many and form a tree."""
    sigma = model.covariance.sigma
    reach = order * float(sigma.max())
    if len(sigma) <= _FEW_TERMS or reach > _WIDEST_SERIES or model.tree is None or model.tree.residual is not None:
        return None
    # The powers of z in E exp(reach z) have Poisson weights, which peak at the degree reach^2.
    degree = int(reach**2 + 12 * reach + 14 + order)
    forest, unit, m, j = model.tree.forest, math.sqrt(degree / math.e), *np.indices((degree, degree))
    log_heat = special.gammaln(j + 2 * m + 1) - special.gammaln(j + 1) - special.gammaln(m + 1)
    heat = np.exp(np.where(j + 2 * m < degree, log_heat - m * math.log(2 * unit**2), 0))
    terms, first = forest.by_node
    series = native.tree_moments(
        forest.parent, forest.rho, forest.variance, first, means[terms], (sigma * forest.sign)[terms], heat, unit, order
    )
    return series * special.factorial(np.arange(order + 1))


def _dense_cumulants(m: Floats, edge: Floats) -> Iterator[Floats | float]:
    """Cumulant k sums, over connected graphs on k vertices, a mean per vertex times expm1(cov) per edge."""
    yield math.fsum(m)
    leaf = edge @ m
    yield m @ leaf
    bridge = (edge * m) @ edge
    triangles = (edge * bridge) @ m
    yield m @ (3 * leaf**2 + triangles)
    stars, paths, paws = m @ leaf**3, (m * leaf) @ edge @ (m * leaf), m @ (leaf * triangles)
    squares, diamonds = m @ bridge**2 @ m, m @ (edge * bridge**2) @ m
    yield 4 * stars + 12 * paths + 12 * paws + 3 * squares + 6 * diamonds + _tetrahedra(m, edge)


def _tetrahedra(m: Floats, edge: Floats) -> float:
    """The complete graph on four vertices, by how its indices coincide: n^4 / 6 flops, n^2 memory."""
    loop = np.diag(edge)
    edge = edge - np.diag(loop)
    doubled, arms = m**2 * loop, edge**2 * m
    total = (m**4) @ loop**6 + 4 * (m * loop) ** 3 @ edge**3 @ m + 3 * doubled @ edge**4 @ doubled
    total += 6 * doubled @ np.einsum("ik,ik->i", arms @ edge, arms)
    for j in range(1, len(m) - 2):  # four distinct indices, of which j is the second smallest
        later = slice(j + 1, None)
        arms = edge[:j, later] * (edge[j, later] * m[later])
        total += 12 * m[j] * (m[:j] * edge[j, :j]) @ np.einsum("ik,ik->i", arms @ edge[later, later], arms)
    return float(total)


def raw_moment(model: Model, order: int) -> float:
    """E S^order."""
    if order == 0:
        return 1.0
    # In this unit no raw moment up to `order` overflows: it bounds the L^order norm of every term.
    log_unit = float((model.level + order * model.covariance.sigma**2 / 2).max() + math.log(len(model.sign)))
    log_unit = max(log_unit, math.log(abs(model.offset))) if model.offset else log_unit
    moments = _constant(model.offset * math.exp(-min(log_unit, 700)) * math.exp(min(700 - log_unit, 0)), order)
    with np.errstate(divide="ignore", over="ignore"):
        value = _add(moments, _raw_moments(model, order, log_unit))[order]
        return float(np.sign(value) * np.exp(np.log(abs(value)) + order * log_unit))


def _constant(value: float, order: int) -> Floats:
    return value ** np.arange(order + 1.0)


def _add(first: Floats, second: Floats) -> Floats:
    """Raw moments of a sum of independent parts. They run along the first axis."""
    moments = np.zeros_like(second)
    for k in range(len(first)):
        moments[k] = special.comb(k, np.arange(k + 1)) @ (first[: k + 1] * second[k::-1])
    return moments


def _raw_moments(model: Model, order: int, log_unit: float) -> Floats:
    k = np.arange(order + 1.0)
    structure = model.structure

    def lognormal(variance: Floats | float) -> Floats:
        """Raw moments of a lognormal whose moment of the highest order is 1."""
        return np.exp(np.multiply.outer(k * (k - order) / 2, variance))

    if isinstance(structure, SharedFactor):
        size = model.sign * np.exp(model.level + order * model.covariance.sigma**2 / 2 - log_unit)
        parts = size ** k[:, None] * lognormal(structure.own)
        while (half := parts.shape[1] // 2) > 0:
            parts = np.hstack([_add(parts[:, :half], parts[:, half : 2 * half]), parts[:, 2 * half :]])
        return parts[:, 0] * lognormal(structure.shared)
    if isinstance(structure, Walk):
        moments = _constant(0.0, order)
        sizes = structure.sign * np.exp(structure.level + order * np.cumsum(structure.steps) / 2 - log_unit)
        for size, step in zip(sizes[::-1], structure.steps[::-1], strict=True):
            moments = _add(_constant(size, order), moments) * lognormal(step)
        return moments
    means = model.sign * np.exp(model.log_means - log_unit)
    if (central := _tree_moments(model, means, order)) is not None:
        return _add(_constant(math.fsum(means), order), central)
    wanted = range(order + 1) if model.offset else [order]
    moments = np.zeros(order + 1)
    for power in reversed(wanted):
        moments[power] = _dense_raw_moment(model, power, log_unit)
    return moments


def _dense_raw_moment(model: Model, order: int, log_unit: float) -> float:
    """The multinomial expansion, over multisets of terms."""
    n, cov = len(model.sign), model.covariance.matrix
    if order == 0:
        return 1.0
    if math.comb(n + order - 1, order) > _MAX_PRODUCTS:
        raise ValueError(
            f"The exact moment of `order` {order} of {n} correlated terms has more than {_MAX_PRODUCTS:,} products. "
            f"Use `expect(lambda x: x**{order})`."
        )
    multisets, total = itertools.combinations_with_replacement(range(n), order), 0.0
    while batch := list(itertools.islice(multisets, _BATCH)):
        index = np.array(batch).T
        exponent = (model.level - log_unit)[index].sum(axis=0) + math.lgamma(order + 1)
        run = np.zeros(len(batch))
        for j in range(order):
            run = np.where(index[j] == index[j - 1], run, 0) + 1
            exponent += cov[index[j], index[:j]].sum(axis=0) + cov[index[j], index[j]] / 2 - np.log(run)
        total += model.sign[index].prod(axis=0) @ np.exp(exponent)
    return total
