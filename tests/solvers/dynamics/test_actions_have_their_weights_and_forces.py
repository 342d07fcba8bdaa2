import numpy as np
import pytest

from denseqcd.lattice.fields.packed_links import PackedLinks
from denseqcd.lattice.fields.stout import StoutLinks
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers.dynamics.force_checks import check_action
from denseqcd.solvers.dynamics.pseudofermions import Determinant
from denseqcd.solvers.hmc.hybrid import Algorithm
from support import improved, twins
from support.dense_quarks import two_flavours
from support.dynamics import rough_hmc
from support.fields import INSTRUCTION_SETS, assert_close

SPLIT = Algorithm("omelyan", 1, (1,), (0.2, 1.5))
THEORIES = {
    "even-odd": {},
    "odd lattice": {"lattice": "3x2x2x3", "mu": -0.9, "kappa_spatial": 0.07},
    "pion source": {"pion_source": 0.3, "mu": 1.4},
    "even source": {"pion_source": 0.3, "pion_source_on": "even", "mu": 1.4},
    "static": {"kappa_spatial": 0, "mu": 1.9},
    "clover": {"csw": 1.7},
    "clover, odd lattice": {"csw": 1.7, "lattice": "3x2x2x3", "mu": -0.9},
    "stout, static": {"stout_steps": 1, "kappa_spatial": 0, "mu": 1.9},
    "both, pion source": {"csw": 1.2, "stout_steps": 1, "stout_rho": 0.15, "pion_source": 0.3},
    "both, even source": {"csw": 1.2, "stout_steps": 3, "pion_source": 0.3, "pion_source_on": "even", "mu": 1.4},
}
every_theory = pytest.mark.parametrize("theory", THEORIES.values(), ids=THEORIES)


def actions_of(hmc, event=0):
    return [action for level in hmc.refresh(SPLIT, Noise(1, event)).levels for action in level.actions]


def check_forces(hmc):
    for action in actions_of(hmc):
        assert check_action(action, hmc.field, action.kind, tolerance=1e-8) < 1e-7


@every_theory
@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
def test_each_force_is_the_derivative_of_its_action(theory, isa):
    check_forces(rough_hmc(**theory, isa=isa, force_tolerance=1e-12))


def test_each_force_is_the_derivative_with_links_of_two_rows():
    check_forces(rough_hmc(lattice="6x4x4x6", force_tolerance=1e-12))


def test_each_force_is_the_derivative_where_the_clover_term_is_not_positive():
    hmc = rough_hmc(lattice="2x2x2x2", csw=10, pion_source=0.5, pion_source_on="even", force_tolerance=1e-12)
    assert np.linalg.eigvalsh(improved.clover_term(hmc.field.local(), 0.12, 10)).min() < -1.2
    check_forces(hmc)


@pytest.mark.parametrize("stout_steps", [0, 2])
def test_the_kicks_on_one_field_share_one_chain_rule_and_add_up(monkeypatch, stout_steps):
    hmc = rough_hmc(csw=1.2, stout_steps=stout_steps)
    motion = hmc.refresh(Algorithm("omelyan", 1, (1, 0), (0.2, 1.5)), Noise(1))
    expected = motion.momenta.copy()
    for level, size in zip(motion.levels, (0.3, 0.2), strict=True):
        for action in level.actions:
            force = hmc.field.packed.layout.zeros(32)
            action.add_derivative(force, -size)
            expected += force
    calls = []
    passes = ["add_plaquette_force", "add_field_strength_force", "add_force"]
    for kind, name in zip((PackedLinks, PackedLinks, StoutLinks), passes, strict=True):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *a, name=name, method=method: calls.append(name) or method(*a))
    motion._flush([0.3, 0.2])
    assert calls == (passes if stout_steps else ["add_field_strength_force"])
    assert_close(motion.momenta, expected, 1e-13)


def dense(build, hmc):
    p = hmc.parameters
    smearing = {"stout_steps": p.stout_steps, "stout_rho": p.stout_rho}
    return build(hmc.field.local(), p.kappa, p.mu, p.kappa_spatial, csw=p.csw, **smearing)


def dense_terms(hmc):
    """For each quark term the matrix K of S = φ†Kφ, built from D alone."""
    p, m = hmc.parameters, dense(improved.dense_schur if hmc.solver.matrix.schur else improved.dense_dirac, hmc)
    if "even" in hmc.solver.matrix.inverted_parts:
        even = np.repeat(twins.even_sites(p.lattice).ravel(), 12)
        m = np.linalg.solve(dense(improved.dense_dirac, hmc)[np.ix_(even, even)], m)
    shift = {"all": 1, "even": 4}[p.pion_source_on] * p.pion_source**2
    a0, a1, a2 = (m.conj().T @ m + (shift + a) * np.eye(len(m)) for a in (0, *SPLIT.mass_shifts))
    return [np.linalg.solve(a0, a1), np.linalg.solve(a1, a2), np.linalg.inv(a2)]


def plain(action, field):
    matrix = action.matrix
    values = matrix.layout.unpack(field, matrix.part).view(complex)
    return values[twins.even_sites(matrix.layout.lattice.shape)].ravel() if matrix.schur else values.ravel()


@every_theory
def test_the_terms_are_dense_quadratic_forms_whose_weights_multiply_to_the_determinant(theory):
    hmc = rough_hmc(**theory)
    *others, gauge = actions_of(hmc)
    quarks = [action for action in others if isinstance(action, Determinant)]
    clover = sum(action.value() for action in others if action not in quarks)
    kernels = dense_terms(hmc)
    for action, kernel in zip(quarks, kernels, strict=True):
        phi = plain(action, action.phi)
        assert action.value() == pytest.approx(np.vdot(phi, kernel @ phi).real, rel=1e-12)
    p, links = hmc.parameters, hmc.field.local()
    d = dense(improved.dense_dirac, hmc)
    weight = np.linalg.slogdet(d.conj().T @ d + p.pion_source**2 * np.eye(len(d)))[1]
    if p.pion_source_on == "even":
        weight = np.linalg.slogdet(two_flavours(d, p.lattice, p.pion_source))[1]
    assert -clover - sum(np.linalg.slogdet(kernel)[1] for kernel in kernels) == pytest.approx(weight, abs=1e-9)
    assert gauge.value() == pytest.approx(5.0 * 6 * links[..., 0, 0, 0].size * (1 - twins.plaquette(links)), rel=1e-13)


def test_each_heat_bath_has_exactly_the_covariance_of_its_action(monkeypatch):
    """φ is linear in the Gaussian fields, so its covariance is the sum of φφ† over their unit vectors."""
    hmc = rough_hmc(lattice="2x2x2x2", mu=1.1, action_tolerance=1e-13)
    even = np.flatnonzero(np.repeat(twins.even_sites((2, 2, 2, 2)).ravel(), 12))
    units = np.eye(192, dtype=complex)[even]
    for action, kernel in zip(actions_of(hmc), dense_terms(hmc), strict=False):
        layout, columns = action.matrix.layout, []
        for active, unit in ((active, unit) for active in (1, 2, 3) for unit in units):
            etas = {index: layout.pack(unit * (index == active), "even") for index in (1, 2, 3)}
            monkeypatch.setattr(action, "_gaussian", lambda _, index, etas=etas: etas[index])
            action.refresh(None)
            columns.append(plain(action, action.phi))
        covariance = np.transpose(columns) @ np.conj(columns)
        assert_close(covariance @ kernel, np.eye(96), 1e-10)


def test_fresh_fields_have_one_unit_of_action_for_each_complex_component():
    hmc = rough_hmc()
    energies = []
    for event in range(60):
        motion = hmc.refresh(SPLIT, Noise(1, event))
        energies.append([motion.kinetic(), *(action.value() for action in motion.levels[0].actions)])
    expected = np.array([16 * 32, 192, 192, 192])  # each is also the variance
    assert np.all(np.abs(np.mean(energies, axis=0) - expected) < 3.5 * np.sqrt(expected / 60))
    assert np.abs(np.corrcoef(np.transpose(energies)) - np.eye(4)).max() < 0.45
