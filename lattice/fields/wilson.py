"""The Wilson operator at finite chemical potential.

    Dψ(x) = A(x) ψ(x) − Σ_ν κ_ν [ f_ν (1−γ_ν) U_ν(x) ψ(x+ν) + (1/f_ν) (1+γ_ν) U_ν(x−ν)† ψ(x−ν) ]

with f_4 = e^μ, f_k = 1, κ_4 = κ, κ_k = κ_s, γ_k = σ_2 ⊗ σ_k and γ_4 = diag(1, 1, −1, −1).
A is 1, or the clover term of clover.py. With stout smearing, the links in A and in the hops are the smeared ones.
D(μ)† = γ5 D(−μ) γ5, so γ5 D is not Hermitian at μ ≠ 0 and nothing here assumes that it is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.errors import InputError
from ..simd.layout import Field, Precision
from .fermion_matrix import FermionMatrix
from .gauge import GaugeField
from .physics import Quarks
from .quark_links import QuarkLinks


class WilsonOperator:
    """D on a field of SU(3) links, whose later changes it follows. Every method is collective.

    `boundary` is the sign that a quark gains when it wraps round x, y, z and t. `csw` is the coefficient of the clover
    term. D is built from the links after `stout_steps` steps of stout smearing with the weight `stout_rho`.

    The member `quarks` is internal, and may change in any release.
    """

    def __init__(
        self,
        field: GaugeField,
        kappa: float,
        mu: float = 0.0,
        *,
        kappa_spatial: float | None = None,
        boundary: Sequence[int] = (1, 1, 1, -1),
        csw: float = 0.0,
        stout_steps: int = 0,
        stout_rho: float = 0.1,
    ) -> None:
        spatial = kappa if kappa_spatial is None else kappa_spatial
        quarks = Quarks(
            kappa=kappa,
            kappa_spatial=spatial,
            mu=mu,
            boundary=boundary,
            csw=csw,
            stout_steps=stout_steps,
            stout_rho=stout_rho,
        )
        self._set_up(field, quarks)

    @classmethod
    def of(cls, field: GaugeField, quarks: Quarks) -> WilsonOperator:
        """D of these quarks, which has no pion source. It is internal, and may change in any release."""
        operator = cls.__new__(cls)
        cls._set_up(operator, field, quarks)
        return operator

    def _set_up(self, field: GaugeField, quarks: Quarks) -> None:
        if not field.packed.is_in_su3():  # the kernels rebuild a link's third row from the other two
            raise InputError(
                "the links are not in SU(3) to 1e-10; if they only lack precision, call the field's reunitarize()"
            )
        self.field = field
        self.quarks = quarks
        self._links = QuarkLinks(field, quarks)
        self._matrices: dict[tuple[bool, Precision, bool], FermionMatrix] = {}

    def apply(self, spinor: ArrayLike, *, dagger: bool = False) -> NDArray[np.complex128]:
        """D ψ or D† ψ, for this rank's block of a spinor field [t, z, y, x, spin, colour]."""
        matrix = self.matrix(schur=False)
        out = matrix.zeros()
        matrix.apply(out, pack_spinor(self, spinor), dagger)
        return unpack_spinor(self, out)

    def matrix(self, schur: bool, precision: Precision = "double", symmetric: bool = False) -> FermionMatrix:
        """D or its even-odd Schur complement, in the kernels' layout. It is internal, and may change in any release."""
        form = schur, precision, symmetric
        if form not in self._matrices:
            self._matrices[form] = FermionMatrix(self._links, *form)
        return self._matrices[form]


def pack_spinor(operator: WilsonOperator, spinor: ArrayLike) -> Field:
    """This rank's block [t, z, y, x, spin, colour] of a spinor field, in the kernels' layout."""
    spinor = np.asarray(spinor, np.complex128)
    expected = (*operator.field.lattice.local_shape[::-1], 4, 3)
    if spinor.shape != expected:
        raise InputError(f"the spinor has the shape {spinor.shape}; this rank's block needs {expected}")
    return operator.field.packed.layout.pack(spinor)


def unpack_spinor(operator: WilsonOperator, spinor: Field) -> NDArray[np.complex128]:
    """The inverse of `pack_spinor`."""
    plain = operator.field.packed.layout.unpack(spinor).view(np.complex128)
    return plain.reshape(*plain.shape[:4], 4, 3)
