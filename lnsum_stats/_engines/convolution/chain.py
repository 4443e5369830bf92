"""Exact convolution for any number of terms, where the covariance has a structure."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._kernels import Floats, native
from ..._model.model import Model
from ..._model.structure import SharedFactor, Structure, Walk, find_structure
from ..._numerics.log_space import from_asinh, log_sum
from ..base import Integrals, Quantity, Question, Thresholds
from ..tolerance import Tolerance
from .arithmetic import GUARD_DEPTH, Arithmetic, Positive, Signed
from .summation import adder, group_terms
from .table import ONE, Table, convolve

# Tables are built to these depths of log-probability, each when a threshold first needs it.
# The first covers 1e-33, the second all that a double can hold.
_DEPTHS = (105.0, 900.0, 3e4, 1e7, 1e11)
# Of one table, relative to the tolerance of the answer.
_TABLE_MARGIN, _FINEST_TABLE = 1e-3, 1e-14
_KEPT_BRANCHES = 64
_TABLE_COST = 2e6


@dataclass(frozen=True, eq=False)
class _Law:
    """Per sign, the log-density of log|S|, which integrates to exp(log_mass) in all."""

    tables: dict[float, Table]
    quantiles: Floats
    log_mass: float
    error: float
    failure: float  # the error of any integral that did not converge

    def log_integral(self, at: Thresholds, power: float) -> tuple[Floats, Floats]:
        """log E[|S - x|^power; tail], and the error of any integral that failed. Every part is positive."""
        total, failure = np.full(len(at), -np.inf), np.zeros(len(at))
        for sign, table in self.tables.items():
            same = at.sign == sign
            outward = at.side == sign
            near, far = at[same], ~same & outward
            lo, hi = np.where(outward[same], near.log_size, -np.inf), np.where(outward[same], np.inf, near.log_size)
            parts = (
                (same, convolve(table, ONE, near.log_size if power else -np.inf, sign=-1, power=power, lo=lo, hi=hi)),
                (far, convolve(table, ONE, at.log_size[far], power=power)),
            )
            for where, (part, error) in parts:
                total[where], failure[where] = np.logaddexp(total[where], part), failure[where] + error
        return total - self.log_mass, failure

    def log_density(self, at: Thresholds) -> Floats:
        values = np.full(len(at), -np.inf)
        for sign, table in self.tables.items():
            where = (at.sign == sign) | (at.sign == 0)
            y = at.log_size[where]
            if len(self.tables) == 2:  # flat at zero
                y = np.maximum(y, table.edges[1])
            values[where] = table(y) - np.maximum(y, -1e300)
        return values - self.log_mass


class _Builder:
    """Builds laws to one depth."""

    def __init__(self, depth: float, tolerance: float) -> None:
        self.arithmetic = Arithmetic(depth, tolerance)
        self._total = adder(self.arithmetic.lognormal, self.arithmetic.add, _KEPT_BRANCHES)

    def law(self, structure: Structure) -> _Law:
        variable, sign = self._walk(structure) if isinstance(structure, Walk) else self._shared_factor(structure)
        marks = np.interp([-1, 0, 1], self.arithmetic.probits, variable.marks)
        if isinstance(variable, Signed):
            signs, log_sizes = from_asinh(marks, variable.log_knee)
            tables, quantiles = variable.tables, signs * np.exp(np.minimum(log_sizes, 709))
        else:
            tables, quantiles = {sign: variable.table}, np.sort(sign * np.exp(np.minimum(marks, 709)))
        log_mass = float(log_sum(np.concatenate([convolve(table, ONE, -np.inf)[0] for table in tables.values()])))
        error = max(variable.error + abs(log_mass), _FINEST_TABLE)
        return _Law(tables, quantiles, log_mass, error, self.arithmetic.failure)

    def _walk(self, walk: Walk) -> tuple[Positive, float]:
        """From the last term back: T <- exp(step) (term + T)."""
        total = self.arithmetic.lognormal(walk.level[-1], walk.steps[-1])
        for level, step in zip(walk.level[-2::-1], walk.steps[-2::-1], strict=True):
            total = self.arithmetic.step(total, level, step)
        return total, walk.sign

    def _shared_factor(self, terms: SharedFactor) -> tuple[Positive | Signed, float]:
        parts = []
        for sign in np.unique(terms.sign)[::-1]:
            chosen = (terms.sign == sign) & (terms.own > 0)
            parts.append(self._total(group_terms(terms.level[chosen], terms.own[chosen])))
        if len(parts) == 2:
            difference = self.arithmetic.subtract(*parts)
            return self.arithmetic.spread(difference, terms.shared) if terms.shared else difference, 1.0
        log_constant = terms.level[terms.own == 0].max(initial=-np.inf)
        return self.arithmetic.step(parts[0], log_constant, terms.shared) if terms.shared else parts[0], terms.sign[0]


class Chain:
    """Tabulates the density of log|S| once, by one-dimensional convolutions, and integrates the table."""

    is_random = False
    advice = "Rounding limits the accuracy here."

    def __init__(self, model: Model, rtol: float) -> None:
        assert model.structure is not None
        self._model, self._structure = model, model.structure
        self._table_tolerance = max(min(rtol, 1e-8) * _TABLE_MARGIN, _FINEST_TABLE)
        self._laws: dict[float, _Law] = {}

    @property
    def cost(self) -> float:
        """Of the tables for the body, in the unit of `work.BUDGET`. Equal terms are doubled."""
        counts = self._model.kinds[2]
        return _TABLE_COST * float((1 + 1.5 * np.log2(counts)).sum())

    @cached_property
    def quantiles(self) -> Floats:
        return self._law(_DEPTHS[0]).quantiles

    def integrate(self, thresholds: Thresholds, quantity: Question, tolerance: Tolerance) -> Integrals:
        per_term = quantity in (Quantity.PARTIALS, Quantity.SHARES)
        log_value, error = np.empty((2, len(thresholds), quantity.columns(len(self._model.sign))))
        # Weighting by S moves the mass about sigma further out.
        shift = 0.0 if quantity in (Quantity.TAIL, Quantity.DENSITY) else self._model.covariance.sigma.max()
        pending, failure = np.arange(len(thresholds)), np.zeros(len(thresholds))
        for depth in _DEPTHS:
            law = self._law(depth)
            log_value[pending, 0], failure[pending] = law.log_integral(thresholds[pending], 0)
            failure[pending] += law.failure
            needed = np.maximum(-log_value[pending, 0], shift**2 / 2 + 3 * shift)
            reached = needed < (depth - GUARD_DEPTH if depth < 1e3 else 0.9 * depth)
            done = pending if depth == _DEPTHS[-1] else pending[reached]
            error[done] = law.error * np.maximum(1, -log_value[done, :1] - 700)
            if quantity is Quantity.DENSITY:
                log_value[done, 1] = law.log_density(thresholds[done])
            elif quantity is Quantity.EXCESS:
                log_value[done, 1], lost = law.log_integral(thresholds[done], 1)
                failure[done] += lost
            elif per_term and done.size:
                log_value[done, 1:] = self._per_term(thresholds[done], quantity, depth)
            pending = pending[~reached]
            if not pending.size:
                break
        failure[pending] = np.inf
        nodes = native.NODES * sum(len(table.series) for table in law.tables.values())
        return Integrals(log_value, error + failure[:, None], nodes, "convolution tables", converged=failure == 0)

    def _builder(self, depth: float) -> _Builder:
        # Each of n terms may lose what lies beyond its table.
        return _Builder(depth + math.log(len(self._model.sign)), self._table_tolerance)

    def _law(self, depth: float) -> _Law:
        if depth not in self._laws:
            self._laws[depth] = self._builder(depth).law(self._structure)
        return self._laws[depth]

    def _per_term(self, at: Thresholds, quantity: Question, depth: float) -> Floats:
        """E[Y_i g(S)] = E[Y_i] E[g(S')], where S' has its levels shifted by column i of the covariance."""
        model, builder = self._model, self._builder(depth)
        first, inverse, _ = model.kinds
        values = np.empty((len(at), len(first)))
        shared = self._structure.shared if isinstance(self._structure, SharedFactor) else 0.0
        # The shared part of the column only rescales S. Leaving it out keeps the other terms' tables.
        scaled = replace(at, log_size=at.log_size - shared)
        for j, i in enumerate(first):
            if isinstance(self._structure, SharedFactor):
                level = model.level.copy()
                level[i] += self._structure.own[i]
                structure: Structure | None = replace(self._structure, level=level)
            else:
                structure = find_structure(model.sign, model.level + model.covariance.column(i), model.covariance)
            assert structure is not None
            law = builder.law(structure)
            values[:, j] = (
                law.log_integral(scaled, 0)[0] if quantity is Quantity.PARTIALS else law.log_density(scaled) - shared
            )
        return values[:, inverse] + model.log_means
