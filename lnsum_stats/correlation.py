"""Correlations by their structure. Each function returns an object that goes wherever ``corr`` does.

Chains, one factor and blocks are Gaussian trees. They form no matrix, and the law of their sum is computed
deterministically, in a time that is proportional to the number of terms.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.spatial import distance

from ._distribution.calls import quietly
from ._kernels import Floats
from ._model.arrays import Labels, describe_entry, real_array
from ._model.covariance import check_dense_size
from ._model.declared import Correlation
from ._model.forest import Forest
from ._model.labels import unlabel
from ._model.limits import INPUT_ROUNDING

__all__ = ["Correlation", "autoregressive", "blocks", "exponential", "lags", "one_factor"]

_MISSING = {"None", "nan", "np.float64(nan)", "<NA>", "NaT"}


@quietly
def autoregressive(rho: Any) -> Correlation:
    """A Markov chain, such as an AR(1) series: a correlation is the product of those of the steps between.

    Parameters
    ----------
    rho : float or array_like
        The correlation of neighbours: one value for any number of terms, or one per step, which is one fewer
        than there are terms.

    Returns
    -------
    Correlation

    Examples
    --------
    >>> correlation.autoregressive(0.5).matrix(3)
    array([[1.  , 0.5 , 0.25],
           [0.5 , 1.  , 0.5 ],
           [0.25, 0.5 , 1.  ]])
    """
    rho = _read_correlations("rho", rho)[0]
    return Correlation(f"autoregressive({_short(rho)})", Forest.chain(rho) if rho.ndim else rho)


@quietly
def exponential(positions: Any, length: float) -> Correlation:
    """Correlations that fall with distance, as ``exp(-distance / length)``.

    Parameters
    ----------
    positions : array_like
        A number per term, in any order, or a row of coordinates per term. Positions on a line make a chain.
        Others need a matrix.
    length : float
        The distance at which the correlation is 1/e, in the unit of `positions`.

    Returns
    -------
    Correlation

    Examples
    --------
    >>> correlation.exponential([0, 30, 10], length=20).matrix()[0].round(3)
    array([1.   , 0.223, 0.607])
    """
    values, axes = unlabel("positions", positions)
    points, scale = real_array("positions", values), real_array("length", length)
    if scale.ndim or scale <= 0:
        raise ValueError(f"`length` must be one positive number, but it is {length!r:.60}.")
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(
            f"`positions` needs a number or a row of coordinates per term, but its shape is {points.shape}."
        )
    text, labels = f"exponential({_short(points)}, {scale:.6g})", axes[0] if axes else None
    points = (points - points[0]).reshape(len(points), -1) / scale
    lengths = np.linalg.norm(points, axis=1)
    direction = points[lengths.argmax()] / (lengths.max() or 1.0)
    along = points @ direction
    if abs(points - np.outer(along, direction)).max() > 1e-14 * lengths.max():
        check_dense_size(len(points))
        return Correlation(text, np.exp(-distance.cdist(points, points)), labels)
    order = np.argsort(along, kind="stable")
    steps = np.diff(along[order])
    return Correlation(text, Forest.chain(np.exp(-steps), -np.expm1(-2 * steps)).take(np.argsort(order)), labels)


@quietly
def one_factor(loadings: Any) -> Correlation:
    """Terms that are independent given one common factor: ``corr[i, j] = loadings[i] * loadings[j]``.

    Parameters
    ----------
    loadings : array_like
        Each term's correlation with the factor, from -1 to 1.

    Returns
    -------
    Correlation

    Examples
    --------
    >>> correlation.one_factor([0.8, 0.5, -0.5]).matrix()[0]
    array([ 1. ,  0.4, -0.4])
    """
    loadings, labels = _read_correlations("loadings", loadings)
    if not loadings.size or not loadings.ndim:
        raise ValueError("`loadings` needs a value per term. For one correlation between all, pass it as `corr`.")
    return Correlation(f"one_factor({_short(loadings)})", Forest.star(loadings), labels)


@quietly
def blocks(groups: Any, within: Any, between: float = 0) -> Correlation:
    """One correlation inside each group, such as a sector, and another between groups.

    Parameters
    ----------
    groups : array_like
        The group of each term, as any label.
    within : float, array_like or mapping
        One value, or one per group. Without labels, these follow the groups' numbers if the groups are numbered
        from 0 or 1, and otherwise their first appearances.
    between : float, optional
        For terms of different groups. From 0 up to the least of `within` the result is a tree, and otherwise it
        needs a matrix.

    Returns
    -------
    Correlation

    Examples
    --------
    >>> correlation.blocks(["oil", "bank", "oil"], within={"bank": 0.7, "oil": 0.6}, between=0.2).matrix()[0]
    array([1. , 0.2, 0.6])
    """
    names, group, labels = _read_groups(groups)
    inner, outer = _read_within(within, names), _read_correlations("between", between)[0]
    if outer.ndim:
        raise ValueError(f"`between` must be one number, but its shape is {outer.shape}. Pass a matrix as `corr`.")
    text = f"blocks(<{len(names)} groups>, {_short(inner)}, {outer:.6g})"
    inner = np.where(np.bincount(group) > 1, inner, 1.0)
    outer = outer * (len(names) > 1)
    if not 0 <= outer <= inner.min():
        check_dense_size(len(group))
        matrix = np.where(group[:, None] == group, inner[group], outer)
        np.fill_diagonal(matrix, 1.0)
        return Correlation(text, matrix, labels)
    parent = np.concatenate([[-1], np.zeros_like(inner, np.intp), 1 + group])
    shared = np.concatenate([[0.0], outer / np.where(inner > 0, inner, 1), inner[group]])
    node = 1 + len(names) + np.arange(len(group))
    return Correlation(text, Forest.of(parent, np.sqrt(shared), node, 1 - shared), labels)


def lags(values: Any) -> Correlation:
    """A stationary series whose autocorrelations end, such as a moving average. It needs a matrix.

    Parameters
    ----------
    values : array_like
        The autocorrelations at lags 1, 2, and so on. Later ones are zero.

    Returns
    -------
    Correlation

    Examples
    --------
    >>> correlation.lags([0.4, 0.1]).matrix(4)[0]
    array([1. , 0.4, 0.1, 0. ])
    """
    values = _read_correlations("values", values)[0].ravel()
    if values.size and values[0] == 1:
        raise ValueError("`values` starts at lag 1, but values[0] is 1, which is that of lag 0. Leave it out.")
    return Correlation(f"lags({_short(values)})", values)


def _read_correlations(name: str, value: Any) -> tuple[Floats, Labels | None]:
    """A scalar, or a vector with its labels."""
    plain, axes = unlabel(name, value)
    values = real_array(name, plain)
    if sum(size > 1 for size in values.shape) > 1:
        raise ValueError(f"`{name}` must be a scalar or a vector, not a matrix of shape {values.shape}.")
    if (outside := abs(values) > 1 + INPUT_ROUNDING).any():
        raise ValueError(f"`{name}` must lie between -1 and 1, but {describe_entry(name, values, outside)}.")
    labels = axes[int(np.argmax(values.shape))] if axes else None
    return np.asarray(np.clip(values.ravel() if values.ndim else values, -1, 1)), labels


def _read_groups(groups: Any) -> tuple[list[Hashable], Any, Labels | None]:
    """The distinct groups, the position among them of each term's, and the terms' labels."""
    plain, axes = unlabel("groups", groups)
    if isinstance(plain, str | bytes) or not np.iterable(plain):
        raise TypeError(f"`groups` needs a label per term, but it is {groups!r:.60}.")
    members = list(plain if isinstance(plain, list | tuple) else np.asarray(plain).tolist())
    for k, member in enumerate(members):
        if not isinstance(member, Hashable) or repr(member) in _MISSING:
            raise ValueError(f"`groups` needs a label per term, but groups[{k}] is {member!r:.60}.")
    names = list(dict.fromkeys(members))
    if not names:
        raise ValueError("`groups` is empty. A sum needs at least one term.")
    if set(names) in (set(range(len(names))), set(range(1, len(names) + 1))):
        names.sort()
    position = {name: k for k, name in enumerate(names)}
    return names, np.array([position[member] for member in members]), axes[0] if axes else None


def _read_within(within: Any, names: list[Hashable]) -> Floats:
    values, labels = _read_correlations("within", within)
    if labels is not None:
        by_name = dict(zip(labels, values, strict=True))
        if missing := [name for name in names if name not in by_name]:
            raise ValueError(f"`within` has no value for the groups {missing[:10]}.")
        if len(by_name) < len(labels):
            raise ValueError("`within` repeats a group. Give each one value.")
        return np.array([by_name[name] for name in names])
    if values.ndim and len(values) != len(names):
        raise ValueError(
            f"`within` has {len(values)} values, but there are {len(names)} groups. Give one, or one each."
        )
    return values


def _short(values: Floats) -> str:
    return (
        f"{values:.6g}"
        if not values.ndim
        else "[" + ", ".join([*map(_short, values[:4])] + ["..."] * (len(values) > 4)) + "]"
    )
