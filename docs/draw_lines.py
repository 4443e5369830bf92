"""Draws images/lines.png, from the package's own design points and directions."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from lnsum_stats import lnsum
from lnsum_stats._engines.base import Thresholds
from lnsum_stats._engines.lines.design_point import find_design_points
from lnsum_stats._engines.lines.direction import line_directions
from lnsum_stats._engines.lines.limit_state import LimitState

REACH = 4.5
model = lnsum([0, 0], sigma=1)._law.model
grid = np.meshgrid(*[np.linspace(-REACH, REACH, 400)] * 2)
t = np.linspace(-2 * REACH, 2 * REACH, 4000)

figure, panels = plt.subplots(1, 2, figsize=(9, 5), layout="constrained")
for axes, x, title in zip(
    panels, (0.4, 18), ("S < 0.4: the terms fall together", "S > 18: one term rises"), strict=True
):
    at = Thresholds.at(np.array([x], float), 2)
    event = LimitState.of(model, at)
    points = find_design_points(event, 1e-8, roughly=False)
    along = line_directions(model, event, points[0], at.side[0], np.inf, has_rivals=True)[0].vector
    g = event.measure(np.reshape(grid, (2, -1)).T)[0].reshape(grid[0].shape)
    axes.contourf(*grid, g, [0, np.inf], colors="#dbe7f3")
    axes.contour(*grid, g, [0], colors="C0")
    axes.contour(*grid, np.hypot(*grid), [1, 2, 3], colors="0.8", linewidths=0.7, linestyles="dotted")
    for offset in np.arange(-6, 6.1, 0.75):
        line = offset * np.array([along[1], -along[0]]) + np.outer(t, along)
        values = event.measure(line)[0]
        axes.plot(*line.T, color="0.7", linewidth=0.6)
        (inside,) = axes.plot(*line[values > 0].T, color="C0", linewidth=0.9)
        (root,) = axes.plot(*line[abs(values).argmin()], ".", color="C0")
    (star,) = axes.plot(*points.T, "*", color="C1", markersize=14)
    axes.set(xlim=(-REACH, REACH), ylim=(-REACH, REACH), aspect=1, title=title, xlabel="$z_1$", ylabel="$z_2$")
names = "a line's part of the tail", "root", "design point"
figure.legend([inside, root, star], names, loc="outside lower center", ncols=3, frameon=False)
figure.savefig(Path(__file__).with_name("images") / "lines.png", dpi=100)
