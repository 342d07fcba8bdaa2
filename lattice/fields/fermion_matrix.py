"""The matrix that solvers and actions work with, on fields in the kernels' layout.

It is M = D = A − H on all sites, or the Schur complement M = A_ee − H_eo A_oo⁻¹ H_oe on the even ones, for which
det D = det A_oo det M. A is the clover term, or 1 for Wilson quarks. Every method is collective, and no output may
overlap an input.

For clover quarks the Schur complement also has a `symmetric` form, M = 1 − A_ee⁻¹ H_eo A_oo⁻¹ H_oe, for which
det D = det A det M. It saves CG about a quarter of the iterations. It is for HMC, and has no `reduce` or `complete`.
"""

import math
from functools import lru_cache

import numpy as np

from ..runtime.parallel import waiter
from ..simd.bundle import bundle_of
from ..simd.cg_sums import LINE, SUMS, reproducible_sums
from ..simd.layout import OPPOSITE, Field, Part, Precision, layout_for
from .hopping import SPINOR_COMPONENTS, hopping_block, link_store, short_links_in
from .quark_links import QuarkLinks

_LARGEST_SPIN_RATIO = 32  # more only slows CG, because spatial hops mix the spins


@lru_cache
def _spin_weights(kappa: float, mu: float, power: int, shift: float) -> tuple[float, float]:
    upper, lower = (1 + shift + (2 * kappa * math.exp(sign * mu)) ** power for sign in (-1, 1))
    ratio = min(max(lower / upper, 1 / _LARGEST_SPIN_RATIO), _LARGEST_SPIN_RATIO)
    return min(ratio, 1), min(1 / ratio, 1)


class FermionMatrix:
    def __init__(self, links: QuarkLinks, schur: bool, precision: Precision, symmetric: bool = False) -> None:
        assert not symmetric or (schur and links.clover)
        self.links = links
        self.field = field = links.field
        self.layout = layout = layout_for(field.lattice, precision)
        self.schur, self.symmetric = schur, symmetric
        self.quarks = quarks = links.quarks
        self.part: Part = "even" if schur else "all"
        parts: tuple[Part, ...] = ("even", "odd") if schur else ("all",)
        self._stores = {part: link_store(layout, part) for part in parts}
        self.blocks = {part: hopping_block(layout, part, quarks, store) for part, store in self._stores.items()}
        sums = np.zeros(SUMS)
        reproducible = None
        if field.lattice.reproducible:
            reproducible = reproducible_sums(layout, layout.zeros(SUMS, self.part), np.zeros(LINE))
        self._image, self._between = self.zeros(), self.zeros(OPPOSITE[self.part])  # M x, and A_oo⁻¹ H_oe x
        self._between_dagger = self.zeros("odd") if schur and precision == "double" else self._between  # that of M†M x
        self._kept: Field | None = None  # the x that these three belong to
        self._kernel = layout.kernels.Matrix(
            self.blocks[self.part],
            self.blocks.get("odd"),
            (self._between, self._between_dagger, self._image, self.zeros()),
            sums,
            field.lattice.sums.adder(sums) if field.lattice.sums else None,
            reproducible,
        )
        # The sites on which M has the inverse of a clover term.
        self.inverted_parts = (parts if symmetric else parts[1:]) if links.clover else ()
        self._scaled = self.zeros() if symmetric else None  # A_ee⁻¹ times the latest result of M
        self._diagonal: Field | None = None  # A on the sites of M, or A⁻¹ in the symmetric form
        self._inverse: Field | None = None  # A⁻¹ on the odd sites, for the Schur complement
        self._iterate = self._kernel.iterate
        if field.lattice.sums and field.lattice.sums.across_nodes and not reproducible:
            if schur and (bundle := bundle_of(self.blocks["odd"].halo, self.blocks["even"].halo)):
                self._kernel.use_bundle(bundle)
            begin, wait = field.lattice.sums.starter(sums), waiter(field.lattice.comm)
            self._iterate = layout.kernels.OverlappedCG(self._kernel, self.zeros(), begin, wait).iterate
        self._loaded = -1, False  # the field's version, and whether the links have 16 bits

    def zeros(self, part: Part | None = None) -> Field:
        """A new spinor field, by default on the sites that M acts on."""
        return self.layout.zeros(SPINOR_COMPONENTS, part or self.part)

    def _follow_field(self, rough: bool = False) -> None:
        version = self.field.packed.version
        if self._loaded == (version, rough):
            return
        self._kept = None
        links = self._in_own_precision(self.links.smeared().data, "all")
        for part, block in self.blocks.items():
            block.use_links(short_links_in(self._stores[part]) if rough else self._stores[part])
            block.load(links[self.layout.parts[part]], links[self.layout.parts[OPPOSITE[part]]])
        if (clover := self.links.clover) and version != self._loaded[0]:
            diagonal = clover.matrices(self.part) if self._scaled is None else clover.inverse(self.part)
            self._diagonal = self._site_matrices(diagonal, self.part, self._diagonal)
            if self.schur:
                self._inverse = self._site_matrices(clover.inverse("odd"), "odd", self._inverse)
            if self._scaled is None:
                self._kernel.use_site_matrices(self._diagonal, self._inverse)
            else:
                self._kernel.use_symmetric_form(self._diagonal, self._inverse, self._scaled)
        self._loaded = version, rough

    def _in_own_precision(self, double: Field, part: Part, out: Field | None = None) -> Field:
        """The field itself, or a copy in single precision, for which `out` is used if it is given."""
        if self.layout is self.links.layout:
            return double
        out = self.layout.zeros(double.shape[1], part) if out is None else out
        self.layout.convert(out, self.links.layout, double, part)
        return out

    def _site_matrices(self, double: Field, part: Part, out: Field | None) -> Field:
        """As the kernel takes them."""
        return self._in_own_precision(double, part, out)

    def hop(self, part: Part, source: Field, dagger: bool = False) -> Field:
        """H source or H† source, on the sites of `part`."""
        self._follow_field()
        out = self.zeros(part)
        self.blocks[part].apply(out, source, dagger)
        return out

    def _over_odd_diagonal(self, odd: Field) -> Field:
        """A_oo⁻¹ odd. For Wilson quarks that is the field itself."""
        self._follow_field()
        if self._inverse is None:
            return odd
        out = self.zeros("odd")
        self.layout.kernels.multiply_sites(out, self._inverse, odd)
        return out

    def reduce(self, source: Field, dagger: bool = False) -> Field:
        """The source for M that stands for this one for D, or the same for M† and D†. If M is D, it is `source`."""
        if not self.schur:
            return source
        parts = self.layout.parts
        reduced = self.hop("even", self._over_odd_diagonal(source[parts["odd"]]), dagger)
        reduced += source[parts["even"]]
        return reduced

    def complete(self, solution: Field, source: Field, dagger: bool = False) -> Field:
        """The x of D x = source, from the `solution` for `reduce(source)`. Both have the same residual."""
        if not self.schur:
            return solution
        x, parts = self.zeros("all"), self.layout.parts
        x[parts["even"]] = solution
        odd = self.hop("odd", solution, dagger)
        odd += source[parts["odd"]]
        x[parts["odd"]] = self._over_odd_diagonal(odd)
        return x

    def apply(self, out: Field, source: Field, dagger: bool = False) -> None:
        """out = M source, or M† source."""
        self._follow_field()
        self._kept = None
        self._kernel.apply(out, source, dagger)

    def normal(self, out: Field, source: Field, shift: float = 0.0, keep: bool = False) -> None:
        """out = (M†M + shift) source.

        With `keep`, an `add_force` of `source` that comes next uses the same hops. So `source` must not change.
        """
        self._follow_field()
        self._kept = None
        self._kernel.normal(out, source, shift)
        self._kept = source if keep else None

    def spin_weights(self, shift: float) -> tuple[float, float]:
        """A preconditioner for M†M + shift: a factor for the upper spins and one for the lower.

        Static quarks have |D|² = 1 + (2κ e^∓μ)² on average on these. Beyond half filling the two differ widely,
        and evening them out saves as many iterations as the whole static propagator does, at no cost.
        """
        return _spin_weights(self.quarks.kappa, self.quarks.mu, 4 if self.schur else 2, shift)

    def iterate(
        self, x: Field, r: Field, p: Field, shift: float, target: float, limit: int, rough: bool = False
    ) -> tuple[int, float]:
        """Advance preconditioned CG on M†M + shift until r·r <= target. Returns the iterations and that r·r.

        In single precision it may be `rough`, and then runs on links of 16 bits.
        """
        self._follow_field(rough)
        self._kept = None
        return self._iterate(x, r, p, shift, self.spin_weights(shift), target, limit)

    def add_force(self, momenta: Field, x: Field, scale: float) -> None:
        """momenta += scale * the derivative of |M x|² by the field's links, at fixed x. Double precision only."""
        self._follow_field()
        if x is not self._kept:
            self.normal(self.zeros(), x)
        y, self._kept = self._image, None
        right, left = {self.part: x}, {self.part: y if self._scaled is None else self._scaled}
        if self.schur:
            right["odd"], left["odd"] = self._between, self._between_dagger
        # The change of A_ee⁻¹ in the symmetric form takes y off the x on which δA acts.
        under_clover = right if self._scaled is None else right | {self.part: np.subtract(x, y, out=y)}
        # δ|Mx|² = 2 Re left† (δA − δH) right, and the backward hops of H are the forward hops of H†.
        with self.links.derivative(momenta) as derivative:
            for part, block in self.blocks.items():
                sites = self.layout.parts[part]
                block.add_force(derivative.by_links[sites], left[part], right[OPPOSITE[part]], False, -2 * scale)
                block.add_force(derivative.by_links[sites], right[part], left[OPPOSITE[part]], True, -2 * scale)
                if clover := self.links.clover:
                    clover.add_weights(derivative.by_field_strength[sites], left[part], under_clover[part], 2 * scale)
