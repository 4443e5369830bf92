"""Correlations that form a Gaussian tree, or several: each node depends on the rest only through its neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._kernels import Floats, native

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Forest:
    """Standard normal nodes Z_j = rho[j] Z_parent[j] + Normal(0, variance[j]). Term i moves with sign[i] Z_node[i].

    Parents come before their children, and a root has the parent -1. Each rho lies in [0, 1). A node without a term
    is hidden. Two nodes' correlation is the product of the rhos on the path between them.
    """

    parent: Indices
    rho: Floats
    variance: Floats  # 1 - rho^2, with its own digits
    node: Indices
    sign: Floats

    @classmethod
    def of(cls, parent: Indices, rho: Floats, node: Indices, variance: Floats | None = None) -> "Forest":
        """From rhos anywhere in [-1, 1]. A rho of 0 makes a root."""
        variance = (1 - rho) * (1 + rho) if variance is None else variance
        parent = np.where(rho == 0, -1, parent)
        sign = (parent < 0).astype(float)[:, None]
        native.sweep_tree(parent, np.sign(rho), sign, False)
        return cls(parent, abs(rho), variance, node, sign[node, 0]).pruned()

    @classmethod
    def independent(cls, n: int) -> "Forest":
        return cls(np.full(n, -1, np.intp), np.zeros(n), np.ones(n), np.arange(n), np.ones(n))

    @classmethod
    def star(cls, loadings: Floats, variance: Floats | None = None) -> "Forest":
        """One hidden factor."""
        n, variance = len(loadings), None if variance is None else np.append(1.0, variance)
        return cls.of(np.append(-1, np.zeros(n, np.intp)), np.append(0.0, loadings), np.arange(1, n + 1), variance)

    @classmethod
    def chain(cls, rho: Floats, variance: Floats | None = None) -> "Forest":
        """With one term more than steps."""
        node, variance = np.arange(len(rho) + 1), None if variance is None else np.append(1.0, variance)
        return cls.of(node - 1, np.append(0.0, rho), node, variance)

    @classmethod
    def join(cls, parts: Sequence["Forest"]) -> "Forest":
        """Independent of each other, with their terms in turn."""
        starts = np.cumsum([0] + [len(part.parent) for part in parts])
        moved = [
            (np.where(part.parent < 0, -1, part.parent + start), part.rho, part.variance, part.node + start, part.sign)
            for part, start in zip(parts, starts, strict=False)
        ]
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    def take(self, index: Indices) -> "Forest":
        taken = replace(self, node=self.node[index], sign=self.sign[index])
        return taken if len(index) == len(self.node) else taken.pruned()

    def pruned(self) -> "Forest":
        """Without the nodes that equal their parents, and the hidden ones that join fewer than two branches."""
        count = len(self.parent)
        merged = self.variance <= 0
        node = self._bypassing(merged).parent[self.node] if merged.any() else self.node
        node = np.where(merged[self.node], node, self.node)
        forest = self._bypassing(merged)
        terms = np.bincount(node, minlength=count)
        below = terms.astype(float)[:, None]
        native.sweep_tree(forest.parent, np.ones(count), below, True)
        kept = below[:, 0] > 0
        kept &= (terms > 0) | (np.bincount(forest.parent[kept] + 1, minlength=count + 1)[1:] > 1)
        forest = forest._bypassing(~kept)
        position = np.append(np.cumsum(kept) - 1, -1)
        return Forest(position[forest.parent[kept]], forest.rho[kept], forest.variance[kept], position[node], self.sign)

    def _bypassing(self, skipped: NDArray[np.bool_]) -> "Forest":
        """Link every node to its nearest ancestor that is not skipped. Each round doubles the length of the links."""
        parent, rho, variance = self.parent.copy(), self.rho.copy(), self.variance.copy()
        skipped = np.append(skipped, False)
        while (moving := skipped[parent].nonzero()[0]).size:
            above = parent[moving]
            variance[moving] += rho[moving] ** 2 * variance[above]
            rho[moving] *= rho[above]
            parent[moving] = parent[above]
        return replace(self, parent=parent, rho=rho, variance=variance)

    def centred(self) -> "Forest":
        """The same law, with each root moved to where the paths from its terms are shortest in all."""
        count = len(self.parent)
        below = np.bincount(self.node, minlength=count).astype(float)[:, None]
        native.sweep_tree(self.parent, np.ones(count), below, True)
        whole = below * (self.parent < 0)[:, None]
        native.sweep_tree(self.parent, np.ones(count), whole, False)
        on_path = (2 * below > whole)[:, 0]
        if not (turned := (on_path & (self.parent >= 0)).nonzero()[0]).size:
            return self
        parent, rho, variance, above = self.parent.copy(), self.rho.copy(), self.variance.copy(), self.parent[turned]
        parent[turned], rho[turned], variance[turned] = -1, 0, 1
        parent[above], rho[above], variance[above] = turned, self.rho[turned], self.variance[turned]
        order = np.append(on_path.nonzero()[0][::-1], (~on_path).nonzero()[0])
        position = np.append(order.argsort(), -1)
        return Forest(position[parent[order]], rho[order], variance[order], position[self.node], self.sign)

    @cached_property
    def by_node(self) -> tuple[Indices, Indices]:
        """The terms in the order of their nodes, and the position there of each node's first, and of the end."""
        order = np.argsort(self.node, kind="stable")
        return order, np.searchsorted(self.node[order], np.arange(len(self.parent) + 1))

    def propagate(self, noise: Floats) -> Floats:
        """From a row of noise per node, which is overwritten, to the terms' standard normals."""
        native.sweep_tree(self.parent, self.rho, noise, False)
        return noise[self.node] * self.sign[:, None]

    def times(self, vectors: Floats) -> Floats:
        """The correlation matrix times each column, in linear time."""
        values = np.zeros((len(self.parent), vectors.shape[1]))
        np.add.at(values, self.node, vectors * self.sign[:, None])
        return self._correlate(values)

    def columns(self, index: Indices) -> Floats:
        """Of the correlation matrix."""
        values = np.zeros((len(self.parent), len(index)))
        values[self.node[index], np.arange(len(index))] = self.sign[index]
        return self._correlate(values)

    def _correlate(self, values: Floats) -> Floats:
        native.sweep_tree(self.parent, self.rho, values, True)
        values *= self.variance[:, None]
        return self.propagate(values)

    def conditional_sd(self, precision: Floats) -> Floats:
        """Of each node, given each term's standard normal with this precision."""
        values = np.bincount(self.node, precision, len(self.parent)).astype(float)
        native.condition_tree(self.parent, self.rho, self.variance, values)
        return np.sqrt(values)

    def largest_loading(self, sigma: Floats) -> Floats:
        """Per node, the largest regression on it of the logarithm of any term."""
        values = np.zeros(len(self.parent))
        np.maximum.at(values, self.node, sigma)
        native.spread_maxima(self.parent, self.rho, values)
        return values
