"""What the even-odd split of clover quarks leaves of |det D|² beside det M†M. It needs no pseudofermions."""

from ...lattice.fields.fermion_matrix import FermionMatrix
from ...lattice.geometry.noise import Noise
from ...lattice.simd.layout import Field


class CloverDeterminant:
    """S = −2 ln |det A|, for the clover term A on those sites where `matrix` has its inverse."""

    kind = "quark force"

    def __init__(self, matrix: FermionMatrix) -> None:
        assert matrix.links.clover
        self._links, self._clover, self._parts = matrix.links, matrix.links.clover, matrix.inverted_parts

    def refresh(self, noise: Noise) -> None:
        """There is nothing to draw."""

    def value(self, rough: bool = False) -> float:
        return -2 * sum(self._clover.log_det(part) for part in self._parts)

    def add_derivative(self, momenta: Field, scale: float, rough: bool = False) -> None:
        with self._links.derivative(momenta) as derivative:
            for part in self._parts:
                self._clover.add_log_det_weights(derivative.by_field_strength, part, -2 * scale)
