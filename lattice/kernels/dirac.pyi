"""The interface of every build `dirac_ISA_PRECISION` of dirac.pyx."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arguments import Bundle, Field, Halo, Stencil

class Hopping:
    @property
    def halo(self) -> Any: ...
    def __init__(self, stencil: Stencil, links: Field, weights: Field, faces: Halo, link_faces: Halo) -> None: ...
    def use_links(self, links: Field) -> None: ...
    def load(self, target_links: Field, source_links: Field) -> None: ...
    def apply(self, out: Field, source: Field, dagger: bool = False, after: Field | None = None) -> None: ...
    def add_force(self, momenta: Field, left: Field, source: Field, dagger: bool, scale: float) -> None: ...

class ReproducibleSums:
    def __init__(
        self,
        terms: Field,
        line: NDArray[np.float64],
        add_up: Callable[[], object] | None,
        additions: float,
        exact: Callable[[], Sequence[float]],
    ) -> None: ...
    def add(self) -> None: ...

class Matrix:
    def __init__(
        self,
        outer: Hopping,
        inner: Hopping | None,
        work: Sequence[Field],
        sums: NDArray[np.float64],
        add_up: Callable[[], object] | None,
        reproducible: ReproducibleSums | None = None,
    ) -> None: ...
    def use_bundle(self, bundle: Bundle) -> None: ...
    def use_site_matrices(self, diagonal: Field, inverse: Field | None) -> None: ...
    def use_symmetric_form(self, scaling: Field, inverse: Field | None, scaled: Field) -> None: ...
    def apply(self, out: Field, source: Field, dagger: bool = False) -> None: ...
    def normal(self, out: Field, source: Field, shift: float) -> None: ...
    def iterate(
        self,
        solution: Field,
        residual: Field,
        direction: Field,
        shift: float,
        spin_weights: tuple[float, float],
        target: float,
        limit: int,
    ) -> tuple[int, float]: ...

class OverlappedCG:
    def __init__(
        self, matrix: Matrix, work: Field, begin: Callable[[], object], wait: Callable[[list[Any]], object]
    ) -> None: ...
    def iterate(
        self,
        solution: Field,
        residual: Field,
        direction: Field,
        shift: float,
        spin_weights: tuple[float, float],
        target: float,
        limit: int,
    ) -> tuple[int, float]: ...

class BatchCG:
    def __init__(self, matrix: Matrix, sums: NDArray[np.float64], add_up: Callable[[], object] | None) -> None: ...
    def iterate(
        self,
        solution: Field,
        residual: Field,
        direction: Field,
        shift: float,
        spin_weights: tuple[float, float],
        targets: Sequence[float],
        limits: Sequence[int],
    ) -> list[tuple[int, float]]: ...

def dot(a: Field, b: Field) -> float: ...
def site_dots(out: Field, a: Field, b: Field) -> None: ...
def combine(out: Field, a: float, x: Field, b: float, y: Field) -> None: ...
def multiply_sites(out: Field, matrices: Field, source: Field) -> None: ...
def multiply_adds(rounds: int, factor: float) -> tuple[int, float]: ...
