import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.linalg import expm

from denseqcd.lattice import GaugeField, InputError, Lattice, read_gauge
from denseqcd.lattice.fields.flow import LARGEST_STABLE_STEP, WilsonFlow
from denseqcd.lattice.fields.physics import Quarks
from denseqcd.lattice.fields.stout import smeared
from denseqcd.solvers import wilson_flow
from support import improved, twins
from support.fields import INSTRUCTION_SETS, assert_close, random_field, rank_grids
from support.outside import GAUGE_FILES, needs_gauge_files

pytestmark = pytest.mark.filterwarnings("ignore:on .* the radius")


def twin_step(links, step):
    """As Lüscher writes it."""
    z0 = step * improved.stout_generator(links)
    z1 = step * improved.stout_generator(links := expm(z0 / 4) @ links)
    z2 = step * improved.stout_generator(links := expm(8 / 9 * z1 - 17 / 36 * z0) @ links)
    return expm(3 / 4 * z2 - 8 / 9 * z1 + 17 / 36 * z0) @ links


def twin_observables(links):
    g = [improved.traceless_antihermitian(improved.clover_leaves(links, *plane)) for plane in improved.PLANES]
    traces = np.einsum("ptzyxij,qtzyxji->pq", g, g).real
    sites = np.prod(links.shape[:4])
    return {
        "plaquette": twins.plaquette(links),
        "energy": -np.trace(traces) / sites,
        "energy_temporal": -(traces[2, 2] + traces[4, 4] + traces[5, 5]) / sites,
        "topological_charge": -(traces[0, 5] - traces[1, 4] + traces[2, 3]) / (4 * np.pi**2),
    }


def check_against_the_twin(lattice):
    field, links = random_field(lattice)
    table = wilson_flow(field, 0.2, 0.1)
    assert table["flow_time"].tolist() == [0, 0.1, 0.2]
    assert np.array_equal(field.local(), links)
    for row in range(3):
        for name, value in twin_observables(links).items():
            assert table[name][row] == pytest.approx(value, abs=1e-13)
        links = twin_step(links, 0.1)


@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
def test_every_instruction_set_equals_the_twin(isa):
    check_against_the_twin(Lattice("3x4x3x5", isa=isa))


@settings(max_examples=5)
@given(st.tuples(*[st.integers(2, 5)] * 4).filter(lambda shape: np.prod(shape) < 150))
def test_any_shape_equals_the_twin(shape):
    check_against_the_twin(Lattice(shape))


def flowed(field, time, steps):
    field = field.copy()
    flow = WilsonFlow(field.packed)
    for _ in range(steps):
        flow.advance(time / steps)
    return field


def test_the_integrator_is_of_third_order():
    field, _ = random_field(Lattice("3x3x3x3"))
    exact = flowed(field, 0.4, 256).local()
    errors = [np.linalg.norm(flowed(field, 0.4, steps).local() - exact) for steps in (8, 16, 32)]
    assert np.log2(errors[:-1] / np.array(errors[1:])) == pytest.approx(3, abs=0.15)


def test_the_fastest_mode_is_damped_up_to_the_largest_stable_step():
    field = GaugeField.cold(Lattice("2x2x2x2"))
    field.packed.move(field.packed.layout.pack(np.random.default_rng(0).normal(size=(2, 2, 2, 2, 32))), 1e-4)
    stable, unstable = (flowed(field, 30 * step, 30) for step in (LARGEST_STABLE_STEP, LARGEST_STABLE_STEP + 0.015))
    assert unstable.plaquette() < field.plaquette() < stable.plaquette()


def test_constant_abelian_flux_has_its_integer_charge_and_does_not_flow():
    """One quantum through xy and two through zt, along diag(1, -1, 0), give Q = 2 × 1 × 2."""
    n, angle = 8, 2 * np.pi / 64
    t, z, y, x = np.indices((n, n, n, n))
    phases = angle * np.stack([-n * y * (x == n - 1), x, -2 * n * t * (z == n - 1), 2 * z], axis=-1)
    links = np.exp(1j * phases[..., None] * [1, -1, 0])[..., None] * np.eye(3)
    table = wilson_flow(GaugeField(Lattice((n,) * 4), links), 0.2, 0.1)
    assert_close(table["topological_charge"], np.full(3, 4 * np.sin(angle) * np.sin(2 * angle) / (2 * angle**2)), 1e-11)
    assert_close(table["energy_temporal"], np.full(3, 2 * np.sin(2 * angle) ** 2), 1e-13)


@needs_gauge_files
def test_the_values_of_bridge():
    links = np.loadtxt(GAUGE_FILES / "bridge_4x4x4x8.txt").view(complex).reshape(8, 4, 4, 4, 4, 3, 3)
    field = GaugeField(Lattice("4x4x4x8"), links)
    table, stout = wilson_flow(field, 0.04, 0.01), smeared(field, Quarks(kappa=0, stout_steps=4, stout_rho=0.01))
    assert 36 * 0.04**2 * (1 - table["plaquette"][4]) == pytest.approx(0.0154888237555128, abs=1e-15)
    assert 36 * 0.04**2 * (1 - stout.plaquette()) == pytest.approx(0.0154093620534278, abs=1e-15)


@needs_gauge_files
def test_the_values_of_milc():
    table = wilson_flow(read_gauge(GAUGE_FILES / "milc_be_4x4x4x8"), 0.9, 0.1)
    found = np.array(
        [table["energy_temporal"], table["energy"] - table["energy_temporal"], table["topological_charge"]]
    )
    assert found[:, 0] == pytest.approx([1.05787, 1.03094, 0.0955429], rel=5e-6)
    assert found[:, 9] == pytest.approx([0.0585831, 0.0404036, 0.000886915], rel=5e-6)


def test_times_and_steps_are_checked():
    field = GaugeField.cold(Lattice("4x4x4x6"))
    assert wilson_flow(field)["flow_time"].tolist() == [n / 20 for n in range(11)]
    assert wilson_flow(field, 0)["energy"].tolist() == [0]
    with pytest.warns(UserWarning, match="not a multiple of the step 0.1, so the flow goes to 0.3"):
        assert len(wilson_flow(field, 0.25, 0.1)["energy"]) == 4
    with pytest.warns(UserWarning, match="unstable"):
        wilson_flow(field, 0.4, 0.2)
    with pytest.warns(UserWarning, match="more than half of the shortest extent after t = 0.5"):
        wilson_flow(field, 0.6)
    for time, step, cause in [
        (-1, 0.1, "negative"),
        (np.nan, 0.1, "finite"),
        (1, 0, "at least"),
        (1e5, 0.1, "at most"),
    ]:
        with pytest.raises(InputError, match=cause):
            wilson_flow(field, time, step)
    with pytest.raises(InputError, match=r"links in SU\(3\)"):
        wilson_flow(GaugeField(field.lattice, 2 * field.local()))


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(4, 4, 2, 6), (3, 5, 3, 4)])
@pytest.mark.parametrize("reproducible", [False, True])
def test_every_rank_grid_gives_the_serial_answer(shape, reproducible):
    def table(**options):
        return wilson_flow(random_field(Lattice(shape, reproducible=reproducible, **options))[0], 0.1, 0.05)

    serial = table(comm=MPI.COMM_SELF)
    for grid in rank_grids(shape, MPI.COMM_WORLD.size):
        for name, values in table(grid=grid).items():
            assert_close(values, serial[name], 0 if reproducible else 1e-13)
