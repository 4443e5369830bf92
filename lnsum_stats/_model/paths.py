"""Prices along Brownian paths, with one term per asset and time, the times running fastest."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._kernels import Floats
from .._numerics.user_warning import warn
from .arrays import Terms, describe_entry, real_array, with_gaps
from .columns import check_sigma, checked, read_weights
from .covariance import check_dense_size
from .declared import Correlation
from .dependence import Corr, as_matrix, checked_corr, from_corr, read_corr
from .forest import Forest
from .labels import Labels, is_default, unlabel
from .limits import EXACT_ROUNDING, INPUT_ROUNDING
from .parameters import Statement

_PERCENT = "If it is in percent, divide it by 100."


class _Grid:
    """Reads arguments that run over assets, over times, or over both."""

    def __init__(self, times: Any) -> None:
        self.assets, self._dates, reader = Terms(), Terms(), Terms()
        self.times = reader.vector("times", times)
        if (self.times < 0).any():
            where = describe_entry("times", self.times, self.times < 0)
            raise ValueError(f"`times` count from now, but {where}. Add past fixings as a constant: `d + fixed`.")
        self._dates.order("times", None if is_default(reader.labels) else reader.labels, len(self.times))

    @property
    def labels(self) -> Labels | None:
        assets, dates = self.assets.labels, self._dates.labels
        if len(self.times) == 1 or not (assets or dates):
            return assets
        if self.assets.count == 1 and not assets:
            return dates
        return tuple(itertools.product(assets or range(self.assets.count), dates or self.times.tolist()))

    def names_times(self, labels: Labels | None) -> bool:
        """Whether these are the times themselves, or the labels that the times have."""
        return labels is not None and (
            set(labels) == set(self._dates.labels or ()) or self._by_value(labels) is not None
        )

    def _by_value(self, labels: Labels) -> Any:
        numbers = _as_numbers(labels)
        if numbers is None or len(numbers) != len(self.times) or is_default(labels):
            return None
        order = np.argsort(numbers, kind="stable")[np.argsort(np.argsort(self.times, kind="stable"))]
        return order if np.allclose(numbers[order], self.times, rtol=INPUT_ROUNDING, atol=0) else None

    def _time_order(self, name: str, labels: Labels | None, size: int, *, may_count_rows: bool = False) -> Any:
        """Labels that are numbers must be the times. Any others name the times, as labels name terms."""
        if size != len(self.times):
            raise ValueError(
                f"`{name}` has {size} columns, but there are {len(self.times)} `times`. Give one per time."
            )
        if labels is not None and set(labels) != set(self._dates.labels or ()):
            if (order := self._by_value(labels)) is not None:
                return order
            numbers = _as_numbers(labels)
            if is_default(labels):
                labels = None
            elif numbers is not None and not (may_count_rows and (np.diff(numbers) > 0).all() and not any(numbers % 1)):
                raise ValueError(
                    f"The labels of `{name}`, {list(labels[:10])}, do not match `times`, {self.times[:10].tolist()}. "
                    "Label it by the times, or pass a plain array."
                )
        return self._dates.order(name, labels, size)

    def per_time(self, name: str, value: Any) -> Floats:
        """A vector, as one row."""
        reader = Terms()
        values = reader.vector(name, value, gaps=True)
        return values[None, self._time_order(name, reader.labels, len(values), may_count_rows=True)]

    def table(self, name: str, value: Any) -> Floats:
        """A matrix, whose labels may show that it has a column per asset. A single row or column is for all."""
        values, axes = unlabel(name, value)
        values, (rows, columns) = with_gaps(name, values), [*axes, None, None][:2]
        names_assets = not is_default(columns) and set(columns or ()) == set(self.assets.labels or ())
        if not self.names_times(columns) and (self.names_times(rows) or names_assets):
            values, rows, columns = values.T, columns, rows
        if len(values) > 1 or not is_default(rows):
            values = values[self.assets.order(name, rows, len(values))]
        return values if values.shape[1] == 1 else values[:, self._time_order(name, columns, values.shape[1])]

    def weights(self, weights: Any) -> Floats:
        """Per asset they average over the times, and per time they stand as they are."""
        values, axes = unlabel("weights", weights)
        n_times, shape = len(self.times), () if weights is None else with_gaps("weights", values).shape
        is_keyed_by_asset = isinstance(weights, Mapping) and len(shape) == 1 and not self.names_times(axes[0])
        if n_times > 1 and self.assets.count == 1 and shape in ((n_times,), (1, n_times), (n_times, 1)):
            if not is_keyed_by_asset:
                return real_array("weights", self.per_time("weights", weights))
        elif len(shape) == 2 and min(shape[1], n_times) > 1 and shape != (1, self.assets.count):
            return real_array("weights", self.table("weights", weights))
        return read_weights(self.assets, weights)[:, None] / n_times

    def curve(self, name: str, value: Any) -> Floats:
        """A scalar, a table, or a vector that runs over the times if there are several."""
        values = with_gaps(name, unlabel(name, value)[0])
        if len(self.times) == 1 or not values.ndim:
            return self.assets.vector(name, value, matrix_hint="There is only one time.", gaps=True)[:, None]
        if values.ndim == 2:
            return self.table(name, value)
        if values.ndim > 2 or len(values) != len(self.times):
            raise ValueError(
                f"`{name}` has the shape {values.shape}, but there are {len(self.times)} `times`. Give a value per "
                "time, a row of them per asset, or a column with one value per asset, as in `[[100], [80]]`."
            )
        return self.per_time(name, value)


def _as_numbers(labels: Labels) -> Floats | None:
    try:
        return np.array([float(label) for label in labels])  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None


def from_gbm(spot: Any, volatility: Any, drift: Any, times: Any, corr: Any, weights: Any, repair: bool) -> Statement:
    """Each asset has one volatility and one drift."""
    grid, hint = _Grid(times), "Give correlations as `corr`, and curves over time to `from_forwards`."
    given = {"spot": spot, "volatility": volatility, "drift": drift}
    columns = {name: grid.assets.vector(name, value, matrix_hint=hint, gaps=True) for name, value in given.items()}
    n, times = grid.assets.count, grid.times
    if corr is None and len(columns["spot"]) == 1 < n == len(times):
        name = "volatility" if len(columns["volatility"]) > 1 else "drift"
        warn(
            f"`{name}` has one value for each of the {n} `times`, but is read as {n} assets with one `spot`. For one "
            f"asset's curve, use `lnsum.from_forwards`. For {n} assets, write `spot=[{columns['spot'][0]:g}] * {n}`."
        )
    corr, weights = read_corr(grid.assets, corr), grid.weights(weights)
    spot, volatility, drift = (part[:, None] for part in checked(~weights.any(axis=1), **columns))

    def covariance(corr: Floats) -> Floats:
        return np.kron(corr * np.outer(volatility, volatility), np.minimum.outer(times, times))

    return _statement(grid, np.log(spot) + drift * times, volatility**2 * times, corr, weights, repair, covariance)


def from_forwards(forward: Any, volatility: Any, times: Any, corr: Any, weights: Any, repair: bool) -> Statement:
    """An asset's total variance up to a time is volatility^2 time."""
    grid, is_correlated = _Grid(times), corr is not None
    forward, volatility = grid.curve("forward", forward), grid.curve("volatility", volatility)
    corr, weights, times = read_corr(grid.assets, corr), grid.weights(weights), grid.times
    if is_correlated and grid.assets.count == 1 < len(times):
        raise ValueError(
            "`corr` is between assets, and there is only one: a vector runs over the `times`. "
            "Give `forward` a row per asset, or leave `corr` out."
        )
    volatility = np.where((times == 0) & np.isnan(volatility), 0, volatility)
    forward, volatility = checked(weights == 0, forward=forward, volatility=volatility)
    order = np.argsort(times, kind="stable")
    variance, is_used = (part[:, order] for part in np.broadcast_arrays(volatility**2 * times, weights != 0))
    reached = np.maximum.accumulate(np.where(is_used, variance, 0), axis=1)
    if (falls := is_used & (variance < reached * (1 - EXACT_ROUNDING))).any():
        asset, k = np.argwhere(falls)[0]
        raise ValueError(
            f"`volatility` gives a total variance, volatility**2 * time, that falls from {reached[asset, k]:.6g} to "
            f"{variance[asset, k]:.6g} at time {times[order[k]]:g}. No path of one price does that. Check the quotes, "
            "or for different contracts pass their `sigma` and `corr` to `lnsum`."
        )
    reached, rank = np.broadcast_to(reached, (grid.assets.count, len(times))), np.argsort(order)

    def covariance(corr: Floats) -> Floats:
        """Over each step it grows by corr sqrt(step_a step_b), until the earlier of two terms' times."""
        roots = np.sqrt(np.diff(reached, prepend=0))
        shared = corr[:, :, None] * np.cumsum(roots[:, None] * roots, axis=2)
        return shared[:, :, np.minimum.outer(rank, rank)].transpose(0, 2, 1, 3).reshape(reached.size, -1)

    return _statement(grid, np.log(forward), reached[:, rank], corr, weights, repair, covariance)


def _statement(
    grid: _Grid,
    log_mean: Floats,
    variance: Floats,
    corr: Corr,
    weights: Floats,
    repair: bool,
    covariance: Callable[[Floats], Floats],
) -> Statement:
    """`covariance` gives the terms' matrix from the assets' correlations. Independent walks do without it."""
    n, times = grid.assets.count, grid.times
    log_mean, variance, weights = (np.broadcast_to(part, (n, len(times))) for part in (log_mean, variance, weights))
    if not times.any():
        raise ValueError(
            f"`times` is 0, so nothing is random yet: the sum is the constant {np.sum(weights * np.exp(log_mean)):g}, "
            "which has no density. Give a time in the future."
        )
    check_sigma("volatility", np.sqrt(variance), _PERCENT)
    arguments: dict[str, Any] = {"mu": (log_mean - variance / 2).ravel(), "weights": weights.ravel()}
    if len(times) == 1:
        return Statement(arguments | {"sigma": np.sqrt(variance[:, 0]), "corr": corr}, grid.labels)
    is_random = variance.any(axis=1)
    corr = checked_corr(corr, ~(is_random & weights.any(axis=1)), repair)
    _, corr, change = from_corr(is_random.astype(float), corr, repair)
    steps = np.diff(variance)
    if (n == 1 or not (isinstance(corr, Correlation) or np.any(corr))) and (steps > 0).all():
        walks = [Forest.chain(np.sqrt(v[:-1] / v[1:]), step / v[1:]) for v, step in zip(variance, steps, strict=True)]
        arguments |= {"sigma": np.sqrt(variance).ravel(), "corr": Correlation("<random walk>", Forest.join(walks))}
    else:
        check_dense_size(variance.size)
        arguments["cov"] = covariance(as_matrix(corr, n))
    return Statement(arguments, grid.labels, change)
