"""The factor |det D_oo|² that the even-odd split of clover quarks leaves beside det M†M. It needs no pseudofermions."""

from ...lattice.fields.clover import CloverTerm
from ...lattice.fields.quark_links import QuarkLinks
from ...lattice.geometry.noise import Noise
from ...lattice.simd.layout import Field


class OddDeterminant:
    """S = −2 ln |det D_oo|, where D_oo is the term `clover` of `links` on the odd sites."""

    kind = "quark force"

    def __init__(self, links: QuarkLinks, clover: CloverTerm) -> None:
        self._links, self._clover = links, clover

    def refresh(self, noise: Noise) -> None:
        """There is nothing to draw."""

    def value(self, rough: bool = False) -> float:
        return -2 * self._clover.odd_log_det()

    def add_derivative(self, momenta: Field, scale: float, rough: bool = False) -> None:
        with self._links.derivative(momenta) as derivative:
            self._clover.add_log_det_weights(derivative.by_field_strength, -2 * scale)
