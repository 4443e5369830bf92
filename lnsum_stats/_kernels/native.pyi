from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Indices = NDArray[np.intp]

LANES: int
TABLE_TERMS: int
NODES: int
CURVE_TERMS: int
SOBOL_BITS: int
STUDENT_TERMS: int
SINGLE_MILLS_TERMS: int
CONTROLS: int
STATISTICS: int
WINDOWS: int
NORMAL_REACH: float
MAP_KNEE: float
MILLS_TERMS: int
MILLS_PIVOT: float
PROBIT_TERMS: int
PROBIT_PIVOT: float
ROUGH_TERMS: tuple[int, int, int]

def available_paths() -> tuple[str, ...]: ...
def current_path() -> str: ...
def select_path(name: str) -> None: ...
def set_series(mills: _Floats, probit: _Floats) -> None: ...
def set_single_series(mills: _Floats) -> None: ...
def set_rough_series(exp: _Floats, log: _Floats, probit: _Floats) -> None: ...

class SobolPoints:
    size: int
    def __init__(
        self,
        directions: NDArray[np.uint32],
        keys: NDArray[np.uint32],
        maps: _Floats,
        first_block: int,
        n_blocks: int,
        roughly: bool,
        is_lattice: bool = False,
    ) -> None: ...
    def as_arrays(self) -> tuple[_Floats, _Floats]: ...

class SampledRows:
    sums: NDArray[np.float32]
    def __init__(self, groups: int, **arguments: Any) -> None: ...

def line_integrals(
    source: SobolPoints | tuple[SobolPoints | _Floats, _Floats],
    loadings: _Floats,
    base: _Floats,
    slope: _Floats,
    n_positive: int,
    n_terms: int,
    rules: _Floats | None,
    thresholds: _Floats,
    start: float,
    reach: float,
    accuracy: float,
    quantity: int,
    pointwise: _Floats | None,
    scale: _Floats | None = None,
    student: tuple[float, float, _Floats, _Floats] | None = None,
    stops_at_zero: bool = False,
) -> _Floats: ...
def sobol_axis(points: SobolPoints, axis: int) -> _Floats: ...
def gaussian_step(centres: _Floats, sd: float, size: int, width: int, vectors: _Floats, to_grid: bool) -> _Floats: ...
def line_derivatives(
    points: _Floats,
    log_weight: _Floats,
    rules: _Floats,
    loadings: _Floats,
    base: _Floats,
    slope: _Floats,
    n_positive: int,
    thresholds: _Floats,
    level: _Floats,
    sigma: _Floats,
    rate: _Floats,
    term_level: _Floats,
    others: _Floats,
    start: float,
    reach: float,
    accuracy: float,
    order: int,
    pairs: bool,
) -> tuple[_Floats, _Floats]: ...
def shared_lines(
    points: SobolPoints, quantity: int, group: int, pointwise: NDArray[np.float32] | None, **arguments: Any
) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.uint8]]: ...
def log_ratios(values: _Floats, level: _Floats, n_first: int) -> _Floats: ...
def total_over_blocks(scale: _Floats, sums: _Floats) -> tuple[_Floats, _Floats]: ...
def convolve(
    edges_a: _Floats,
    series_a: _Floats,
    edges_b: _Floats,
    series_b: _Floats,
    sign: float,
    direction: float,
    power: float,
    tolerance: float,
    arguments: _Floats,
    rule: _Floats,
) -> _Floats: ...
def evaluate_curve(
    origin: float,
    orientation: float,
    knee: float,
    edges: _Floats,
    probits: _Floats,
    panels: _Floats,
    kind: int,
    x: _Floats,
    result: _Floats,
    visited: NDArray[np.uint8],
    centre: float = 0,
    width: float = 0,
) -> None: ...
def exponential_sums(offsets: _Floats, base: _Floats, sign: _Floats, result: _Floats) -> None: ...
def sweep_tree(parent: _Indices, rho: _Floats, values: _Floats, upwards: bool) -> None: ...
def spread_maxima(parent: _Indices, rho: _Floats, values: _Floats) -> None: ...
def condition_tree(parent: _Indices, rho: _Floats, variance: _Floats, values: _Floats) -> None: ...
def nearest_terms(corr: _Floats, first: int, slack: float) -> tuple[_Indices, _Indices, _Indices, _Floats]: ...
def tree_moments(
    parent: _Indices,
    rho: _Floats,
    variance: _Floats,
    first_term: _Indices,
    mean: _Floats,
    scale: _Floats,
    heat: _Floats,
    unit: float,
    order: int,
) -> _Floats: ...

FILON_TERMS: int
BAND_UNIT: int

def tree_messages(
    parent: _Indices, first_term: _Indices, nodes: _Floats, terms: _Floats, omega: _Floats, mode: int
) -> tuple[NDArray[np.complex128], float]: ...
def tree_pairs(
    parent: _Indices,
    first_term: _Indices,
    nodes: _Floats,
    terms: _Floats,
    omega: _Floats,
    index: _Indices,
    factor: _Floats,
    rules: _Floats,
    sums: _Floats,
    tolerance: float,
) -> _Floats: ...
def walk_messages(first: _Indices, steps: _Floats, factors: _Floats, size: int) -> _Floats: ...
def fourier_moments(panels: _Floats, x: _Floats) -> NDArray[np.complex128]: ...
