"""The clover term A = 1 − i κ c_sw Σ_{μ<ν} γ_μ γ_ν F_μν, which is all of D that stays on a site.

It is kept in double precision, as the site matrices of kernels/site_matrix.pxi. Every method that reads the links is
collective. A need not be positive, but the even-odd split needs its inverse on the odd sites,
and its symmetric form on the even ones too.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels import gauge_kernels
from ..runtime.errors import RunError
from ..simd.layout import Field, Part
from .packed_links import PackedLinks
from .stout import StoutLinks

SITE_MATRIX_COMPONENTS = 72
_SAFE_PIVOT = 1e-3
_WORST_CONDITION = 1e10
_ROWS, _COLUMNS = np.tril_indices(6, -1)


def _spectral_inverse(matrices: Field) -> tuple[Field, Field, Field]:
    """The inverses, determinants and inverse condition numbers of Hermitian site matrices [site, component]."""
    stored = 2 * matrices.reshape(-1, 2, 36)
    blocks = np.zeros((len(stored), 2, 6, 6), complex)
    blocks[..., range(6), range(6)] = stored[..., :6]
    blocks[..., _ROWS, _COLUMNS] = stored[..., 6::2] + 1j * stored[..., 7::2]
    values, vectors = np.linalg.eigh(blocks)
    with np.errstate(all="ignore"):
        blocks = (vectors / values[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    stored[..., :6] = blocks[..., range(6), range(6)].real
    stored[..., 6::2], stored[..., 7::2] = blocks[..., _ROWS, _COLUMNS].real, blocks[..., _ROWS, _COLUMNS].imag
    sizes = np.abs(values).reshape(-1, 12)
    return stored.reshape(matrices.shape) / 2, values.prod(axis=(1, 2)), sizes.min(axis=1) / sizes.max(axis=1)


@dataclass
class _Inverse:
    matrices: Field
    summary: Field  # the determinant and the lowest pivot of each site
    version: int = -1


class CloverTerm:
    """A on the smeared links of `thin`, whose later changes it follows. Its fields are overwritten when they change."""

    def __init__(self, thin: PackedLinks, stout: StoutLinks, coefficient: float) -> None:
        self._thin, self._stout = thin, stout
        self._coefficient = coefficient  # κ c_sw
        self._layout = thin.layout
        self._kernels = gauge_kernels(thin.layout.lattice.isa)
        self._matrices = self._layout.zeros(SITE_MATRIX_COMPONENTS)
        self._version = -1
        self._inverses: dict[Part, _Inverse] = {}

    def matrices(self, part: Part = "all") -> Field:
        """A on the sites of `part`."""
        if self._version != self._thin.version:
            self._kernels.build_clover(self._matrices, self._stout.current().field_strength(), self._coefficient)
            self._version = self._thin.version
        return self._matrices[self._layout.parts[part]]

    def inverse(self, part: Part) -> Field:
        """A⁻¹ on the even or the odd sites, or `RunError` on all ranks if there is none."""
        return self._inverted(part).matrices

    def _inverted(self, part: Part) -> _Inverse:
        if part not in self._inverses:
            self._inverses[part] = _Inverse(
                self._layout.zeros(SITE_MATRIX_COMPONENTS, part), self._layout.zeros(2, part)
            )
        inverse = self._inverses[part]
        if inverse.version != self._thin.version:
            self._kernels.invert_sites(inverse.matrices, inverse.summary, self.matrices(part))
            if singular := int(self._layout.lattice.sum(_mend_unsafe_sites(inverse, self.matrices(part)))):
                raise RunError(
                    f"the clover term is singular on {singular} of the {part} sites, so even-odd preconditioning "
                    f"cannot invert it. kappa * csw = {self._coefficient:.4g} is too large for this gauge field"
                )
            inverse.version = self._thin.version
        return inverse

    def log_det(self, part: Part) -> float:
        """ln |det A|, summed over the even or the odd sites of all ranks."""
        lattice, terms = self._layout.lattice, np.log(np.abs(self._inverted(part).summary[:, 0]))
        return lattice.exact_sum(terms) if lattice.reproducible else float(lattice.sum(terms.sum()))

    def add_log_det_weights(self, weights: Field, part: Part, scale: float) -> None:
        """Add to a field on all sites the W for which Σ tr(W δF) is scale times the change of `log_det`."""
        self._kernels.add_trace_weights(
            weights[self._layout.parts[part]], self.inverse(part), scale * self._coefficient
        )

    def add_weights(self, weights: Field, left: Field, right: Field, scale: float) -> None:
        """Add the W for which Σ tr(W δF) = scale * Re left† δA right. All three fields are on the same sites."""
        self._kernels.add_spinor_weights(weights, left, right, scale * self._coefficient)


def _mend_unsafe_sites(inverse: _Inverse, matrices: Field) -> int:
    """Invert again where the kernel met a small or negative pivot. Returns the number of singular sites."""
    sites, lanes = np.nonzero(inverse.summary[:, 1] < _SAFE_PIVOT)
    if not len(sites):
        return 0
    found = _spectral_inverse(matrices[sites, :, lanes])
    inverse.matrices[sites, :, lanes], inverse.summary[sites, 0, lanes], regularity = found
    return int(np.count_nonzero(regularity < 1 / _WORST_CONDITION))
