import numpy as np
import pytest

from denseqcd.lattice import Lattice
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers import Parameters
from denseqcd.solvers.dynamics.integrators import SCHEMES
from denseqcd.solvers.hmc.hybrid import Algorithm, HybridMonteCarlo
from support import improved, twins
from support.dynamics import rough_hmc
from support.fields import assert_close, random_field

IMPROVED = {"csw": 1.5, "stout_steps": 2, "kappa": 0.1}
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)


@every_scheme
@pytest.mark.parametrize(
    ("theory", "inner_steps", "shifts"),
    [
        ({}, (2,), ()),
        ({"lattice": "3x2x2x3", "mu": 1.8}, (1, 1), (0.3,)),
        ({"kappa": 0}, (1,), ()),
        (IMPROVED, (1, 0), (0.3,)),
    ],
)
def test_reversibility_with_the_default_tolerances(scheme, theory, inner_steps, shifts):
    hmc = rough_hmc(**theory)
    motion = hmc.refresh(Algorithm(scheme, 4, inner_steps, shifts), Noise(1))
    links, momenta, energy = hmc.field.local(), motion.momenta.copy(), motion.energy()
    motion.advance(0.125, 4)
    assert np.abs(hmc.field.local() - links).max() > 0.3
    motion.momenta *= -1
    motion.advance(0.125, 4)
    assert_close(hmc.field.local(), links, 1e-9)
    assert_close(-motion.momenta, momenta, 1e-8)
    assert_close(motion.energy(), energy, 1e-7)


@pytest.mark.parametrize(
    ("scheme", "order", "steps"), [("omelyan", 2, 8), ("force-gradient", 4, 5), ("omelyan4", 4, 6)]
)
@pytest.mark.parametrize(
    ("theory", "inner_steps", "shifts"), [({}, (1,), ()), ({}, (1, 1), (0.3,)), (IMPROVED, (1, 0), (0.3,))]
)
def test_dh_falls_with_the_order_of_the_scheme(scheme, order, steps, theory, inner_steps, shifts):
    """The force gradient runs with the tolerances that users get, since its rough solve adds an error of second
    order. With a tolerance of 0.01 in that solve, this test finds the orders 2.5 and 3.4."""
    tolerances = {"force_tolerance": 1e-12} if scheme == "omelyan4" else {}  # its dH is as small as the solver's error

    def size_of_dh(steps):
        algorithm = Algorithm(scheme, steps, inner_steps, shifts)
        outcomes = [rough_hmc(**theory, **tolerances).trajectory(algorithm, 0.5, Noise(2, n)) for n in range(3)]
        return np.linalg.norm([outcome.dH for outcome in outcomes])

    assert np.log2(size_of_dh(steps) / size_of_dh(2 * steps)) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("theory", [{}, {"mu": 1.3, "kappa": 0.15}, {"pion_source": 0.05}, IMPROVED])
@pytest.mark.parametrize("integrator", ["force-gradient", "omelyan,force-gradient"])
def test_a_loose_force_is_reversible_far_below_its_error(theory, integrator):
    """A solve that began from the solution on an earlier field would miss by about the tolerance."""
    hmc = rough_hmc(**theory)
    motion = hmc.refresh(Algorithm(integrator, 4, (1, 0), (0.3,), 1e-3), Noise(1))
    links, energy = hmc.field.local(), motion.energy()
    for _ in range(2):
        motion.advance(0.125, 4)
        motion.momenta *= -1
    assert_close(hmc.field.local(), links, 1e-7)
    assert motion.energy() == pytest.approx(energy, abs=1e-5, rel=0)


def test_the_equations_of_motion_have_the_stated_normalisation():
    """dU/dτ = iPU and dp_a/dτ = −∂_a S, integrated by many small leapfrog steps."""
    hmc = rough_hmc(kappa=0, lattice="2x2x2x2")
    motion = hmc.refresh(Algorithm("omelyan4", 1, (1,), ()), Noise(3))
    links = hmc.field.local()
    p = hmc.field.packed.layout.unpack(motion.momenta).reshape(*links.shape[:5], 8)
    for _ in range(40):
        links = twins.moved(links, p, 0.0025)
        p = p + 0.005 * 5 / 3 * twins.plaquette_derivative(links)
        links = twins.moved(links, p, 0.0025)
    motion.advance(0.1, 2)
    assert_close(hmc.field.local(), links, 2e-5)


@pytest.mark.parametrize(
    ("theory", "algorithm"),
    [
        ({"mu": 0.6}, Algorithm("omelyan", 2, (1,), ())),
        ({"mu": 0.3, "lattice": "3x2x2x2"}, Algorithm("force-gradient", 1, (2,), (0.3,))),
        ({"mu": 1.3}, Algorithm("omelyan,force-gradient", 2, (1, 0), (0.3,), 1e-2)),
        (IMPROVED, Algorithm("omelyan,force-gradient", 1, (1, 0), (0.3,), 1e-2)),
    ],
)
def test_the_mean_of_exp_minus_dh_is_one(theory, algorithm):
    hmc = rough_hmc(**theory)
    outcomes = [hmc.trajectory(algorithm, 0.8, Noise(4, event)) for event in range(330)][30:]
    dh, accepted = np.array([(outcome.dH, outcome.accepted) for outcome in outcomes]).T
    assert dh.std() > 0.1
    assert abs(np.exp(-dh).mean() - 1) < 3 * np.exp(-dh).std() / np.sqrt(len(dh))
    chance = np.minimum(1, np.exp(-dh))
    assert abs(accepted.sum() - chance.sum()) < 3 * np.sqrt((chance * (1 - chance)).sum())


def test_a_trajectory_starts_where_a_strong_clover_term_has_no_inverse():
    field, links = random_field(Lattice("2x2x2x2"))
    csw = -1 / np.linalg.eigvalsh(improved.clover_term(links, 0.12, 1)[0, 0, 0, 1])[0]
    hmc = HybridMonteCarlo(field, Parameters(lattice="2x2x2x2", kappa=0.12, csw=csw))
    assert abs(hmc.trajectory(Algorithm("force-gradient", 3, (1,), ()), 0.03, Noise(7)).dH) < 0.1


def test_a_trajectory_that_runs_away_is_rejected_and_leaves_the_field_alone():
    hmc = rough_hmc(kappa=0.15)
    links = hmc.field.local()
    outcome = hmc.trajectory(Algorithm("omelyan", 1, (1,), ()), 1e4, Noise(5))
    assert outcome.cut_short
    assert not outcome.accepted
    assert 1e3 < outcome.dH < np.inf
    assert np.array_equal(hmc.field.local(), links)


def test_probing_the_energy_leaves_the_trajectory_as_it_is():
    algorithm = Algorithm("force-gradient", 3, (1, 1), (0.3,))
    plain, probed = (rough_hmc().trajectory(algorithm, 1, Noise(6), probe=probe) for probe in (False, True))
    assert probed.dH == pytest.approx(plain.dH, abs=1e-7)
    assert probed.variance != plain.variance
