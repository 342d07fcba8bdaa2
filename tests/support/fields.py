"""Distributed fields with a known global twin, and a check of every kernel against that twin."""

import itertools
import math

import numpy as np

from denseqcd.lattice import GaugeField, WilsonOperator
from denseqcd.lattice.kernels.portable import instruction_sets
from support import improved, twins

INSTRUCTION_SETS = instruction_sets()
COUPLINGS = {"kappa": 0.15, "mu": 0.7, "kappa_spatial": 0.11, "boundary": (-1, 1, -1, -1)}
IMPROVED = COUPLINGS | {"kappa_spatial": None, "csw": 1.3, "stout_steps": 1, "stout_rho": 0.08}
TOLERANCE = {"double": 1e-13, "single": 1e-5}


def random_field(lattice, seed=0):
    """A field, and its links on the whole lattice."""
    links = twins.random_links(lattice.shape, seed)
    return GaugeField(lattice, links[lattice.block]), links


def rank_grids(shape, ranks):
    """Every way for `ranks` ranks to share a lattice."""
    counts = ([n for n in range(1, extent + 1) if ranks % n == 0] for extent in shape)
    return [grid for grid in itertools.product(*counts) if math.prod(grid) == ranks]


def assert_close(actual, expected, tolerance):
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(actual - expected).max(initial=0) <= tolerance


def check_fermion_kernels(lattice):
    """D, D† and the Schur complement in both precisions."""
    field, links = random_field(lattice)
    psi = twins.random_spinor(lattice.shape)
    operator = WilsonOperator(field, **COUPLINGS)
    even = twins.even_sites(lattice.shape)[..., None, None]

    def twin(spinor, dagger):
        if not dagger:
            return twins.wilson(links, spinor, **COUPLINGS)
        reflected = COUPLINGS | {"mu": -COUPLINGS["mu"]}
        return twins.GAMMA5 @ twins.wilson(links, twins.GAMMA5 @ spinor, **reflected)

    for schur, dagger in itertools.product({False, lattice.even_odd}, (False, True)):
        source = psi * even - twin(psi * even, dagger) * ~even if schur else psi
        expected = twin(source, dagger)[lattice.block]
        for precision, tolerance in TOLERANCE.items():
            matrix = operator.matrix(schur, precision)
            out = matrix.zeros()
            matrix.apply(out, matrix.layout.pack(psi[lattice.block], matrix.part), dagger)
            assert_close(out, matrix.layout.pack(expected, matrix.part), tolerance)  # empty lanes too


def check_improved_kernels(lattice, couplings=IMPROVED):
    """The same with a clover term and smearing, and the determinant of the odd sites."""
    field, links = random_field(lattice)
    psi, even = twins.random_spinor(lattice.shape), twins.even_sites(lattice.shape)[..., None, None]
    operator = WilsonOperator(field, **couplings)
    links = improved.stout(links, couplings["stout_steps"], couplings["stout_rho"])
    diagonal = np.eye(12) + improved.clover_term(links, couplings["kappa"], couplings["csw"])

    def twin(spinor, dagger):
        gamma = twins.GAMMA5 if dagger else np.eye(4)
        changes = {"mu": -couplings["mu"] if dagger else couplings["mu"], "stout_steps": 0}
        return gamma @ improved.dirac(links, gamma @ spinor, **couplings | changes)

    def over_diagonal(spinor):
        return np.linalg.solve(diagonal, spinor.reshape(*psi.shape[:4], 12, 1)).reshape(psi.shape)

    forms = [(False, False), (True, False), (True, True)] if lattice.even_odd else [(False, False)]
    for (schur, symmetric), dagger in itertools.product(forms, (False, True)):
        source = over_diagonal(psi) if symmetric and dagger else psi
        if schur:
            source = np.where(even, source, -over_diagonal(twin(source * even, dagger)))
        expected = over_diagonal(twin(source, dagger)) if symmetric and not dagger else twin(source, dagger)
        size = max(np.abs(source).max() / 3, np.abs(expected).max() / 3 * symmetric, 1) ** 2  # A⁻¹ may be large
        for precision, tolerance in TOLERANCE.items():
            matrix = operator.matrix(schur, precision, symmetric)
            out = matrix.zeros()
            matrix.apply(out, matrix.layout.pack(psi[lattice.block], matrix.part), dagger)
            assert_close(out, matrix.layout.pack(expected[lattice.block], matrix.part), tolerance * size)
    if lattice.even_odd:
        log_det = np.linalg.slogdet(diagonal[~even[..., 0, 0]])[1].sum()
        assert_close(matrix.links.clover.log_det("odd"), log_det, 1e-13 * lattice.volume)


def check_gauge_kernels(lattice):
    """The plaquette, its force and the Polyakov loop."""
    field, links = random_field(lattice)
    assert_close(field.plaquette(), twins.plaquette(links), 1e-14)
    assert_close(field.polyakov_loop(), twins.polyakov_loop(links), 1e-14)
    force = field.packed.layout.zeros(32)
    field.packed.add_plaquette_force(force, 0.5)
    expected = 0.5 * twins.plaquette_derivative(links)[lattice.block]
    assert_close(force, field.packed.layout.pack(expected), 1e-13)
