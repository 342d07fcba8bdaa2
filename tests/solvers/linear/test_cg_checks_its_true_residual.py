import sys
import threading

import numpy as np
import pytest

from denseqcd.lattice import ConvergenceError, GaugeField, Lattice, WilsonOperator
from denseqcd.lattice.fields.fermion_matrix import FermionMatrix
from denseqcd.lattice.fields.wilson import pack_spinor, unpack_spinor
from denseqcd.solvers import solve
from denseqcd.solvers.linear.cg import ConjugateGradient
from support import twins
from support.dynamics import rough_hmc
from support.fields import INSTRUCTION_SETS, assert_close, random_field

EVEN, ODD = (2, 2, 2, 4), (3, 2, 2, 3)


def problem(shape=EVEN, mu=0.5, kappa=0.15, isa=None):
    field, links = random_field(Lattice(shape, isa=isa))
    return WilsonOperator(field, kappa, mu), twins.dense_wilson(links, kappa, mu), twins.random_spinor(shape)


@pytest.mark.parametrize("shape", [EVEN, ODD])
@pytest.mark.parametrize("mu", [0, 0.7, 1.3, -2, 3])
@pytest.mark.parametrize("dagger", [False, True])
def test_the_solution_has_the_residual_that_was_asked_for(shape, mu, dagger):
    operator, dense, b = problem(shape, mu)
    x = solve(operator, b, dagger=dagger, tolerance=1e-11)
    residual = (dense.conj().T if dagger else dense) @ x.ravel() - b.ravel()
    assert np.linalg.norm(residual) < 1e-11 * np.linalg.norm(b)


@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
@pytest.mark.parametrize("mixed", [False, True])
def test_the_shifted_normal_equations_equal_a_dense_solve(isa, mixed):
    operator, dense, b = problem(ODD, 1.8, isa=isa)
    x = ConjugateGradient(operator, schur=False, mixed=mixed).solve(pack_spinor(operator, b), 0.3, 1e-13)
    expected = np.linalg.solve(dense.conj().T @ dense + 0.3 * np.eye(len(dense)), b.ravel())
    assert_close(unpack_spinor(operator, x).ravel(), expected, 1e-11)


def test_iterations_with_one_global_sum_are_those_of_textbook_cg():
    operator, dense, b = problem(ODD, 1.8)
    matrix, a = operator.matrix(schur=False), dense.conj().T @ dense
    w = np.resize(np.repeat(matrix.spin_weights(0), 6), len(a))
    x, r, p = np.zeros(len(a), complex), b.ravel(), w * b.ravel()
    fields = [pack_spinor(operator, v.reshape(b.shape)) for v in (x, r, p)]
    for _ in range(8):
        before = np.vdot(r, w * r)
        alpha = before / np.vdot(p, a @ p)
        x, r = x + alpha * p, r - alpha * a @ p
        p = w * r + np.vdot(r, w * r) / before * p
    assert matrix.iterate(*fields, 0, 0, 8) == (8, pytest.approx(np.vdot(r, r).real, rel=1e-11))
    assert_close(unpack_spinor(operator, fields[0]).ravel(), x, 1e-12)


def test_even_odd_gives_the_full_solution_in_fewer_iterations():
    operator, dense, b = problem((4, 2, 2, 4))
    full = ConjugateGradient(operator, schur=False)
    x = full.solve(pack_spinor(operator, operator.apply(b, dagger=True)), 0, 1e-13)
    assert_close(solve(operator, b, tolerance=1e-13), unpack_spinor(operator, x), 1e-11)
    assert_close(unpack_spinor(operator, x).ravel(), np.linalg.solve(dense, b.ravel()), 1e-11)
    schur = ConjugateGradient(operator, schur=True)
    schur.solve(schur.matrix.layout.pack(b, "even"), 0, 1e-13)
    assert schur.iterations < 0.6 * full.iterations


def iterations(operator, b, **options):
    solver = ConjugateGradient(operator, schur=True, **options)
    source = solver.matrix.zeros()
    solver.matrix.apply(source, solver.matrix.layout.pack(b, "even"), dagger=True)
    solver.solve(source, 0, 1e-10)
    return solver.iterations


def test_single_precision_costs_few_further_iterations():
    operator, _, b = problem((4, 2, 2, 4), 0.8)
    assert iterations(operator, b) <= 1.1 * iterations(operator, b, mixed=False)


@pytest.mark.parametrize("mu", [2, -2])
def test_weighting_the_spins_saves_iterations_beyond_half_filling(mu, monkeypatch):
    operator, b = WilsonOperator(rough_hmc(lattice=(4,) * 4).field, 0.15, mu), twins.random_spinor((4,) * 4)
    weighted = iterations(operator, b)
    monkeypatch.setattr(FermionMatrix, "spin_weights", lambda *_: (1, 1))
    assert weighted < 0.7 * iterations(operator, b)


def test_a_nearly_singular_operator_is_solved():
    field, links = random_field(Lattice(EVEN))
    hopping = np.linalg.eigvals(np.eye(384) - twins.dense_wilson(links, 1.0))
    largest_real = hopping[abs(hopping.imag) < 1e-9].real.max()
    kappa = (1 - 1e-4) / largest_real
    b = twins.random_spinor(EVEN)
    x = solve(WilsonOperator(field, kappa), b, tolerance=1e-9)
    assert np.linalg.norm(x) > 100 * np.linalg.norm(b)
    assert np.linalg.norm(twins.wilson(links, x, kappa) - b) < 1e-9 * np.linalg.norm(b)


def test_a_false_claim_of_convergence_is_caught(monkeypatch):
    operator, _, b = problem()
    monkeypatch.setattr(FermionMatrix, "iterate", lambda *_: (1, 0.0))
    with pytest.raises(ConvergenceError, match="stalled at a relative residual of 1"):
        solve(operator, b, max_iterations=100)


def test_a_solve_that_falls_short_is_an_error():
    operator, _, b = problem()
    with pytest.raises(ConvergenceError, match="stopped after 5 iterations"):
        solve(operator, b, max_iterations=5)
    with pytest.raises(ConvergenceError, match="stalled"):
        solve(operator, b, tolerance=1e-16)


def test_a_singular_operator_is_an_error():
    operator = WilsonOperator(GaugeField.cold(Lattice(EVEN)), 1 / 8, boundary=(1, 1, 1, 1))
    with pytest.raises(ConvergenceError):
        solve(operator, twins.random_spinor(EVEN), max_iterations=2000)


@pytest.mark.parametrize("place", ["source", "links"])
def test_a_nan_stops_the_solve_at_once(place):
    operator, _, b = problem()
    source = pack_spinor(operator, b)
    (source if place == "source" else operator.field.packed.data)[0, 0, 0] = np.nan
    solver = ConjugateGradient(operator, schur=False)
    with pytest.raises(ConvergenceError, match="not finite"):
        solver.solve(source, 0, 1e-10)
    assert solver.iterations <= 2


def test_a_zero_source_has_a_zero_solution():
    operator, _, b = problem()
    assert not solve(operator, 0 * b).any()


def test_other_threads_run_during_the_iterations():
    matrix = problem()[0].matrix(schur=True, precision="double")
    x, r, p = matrix.zeros(), matrix.zeros(), matrix.zeros()
    r[:, 0] = p[:, 0] = matrix.layout.sites[matrix.layout.parts["even"]] >= 0
    matrix.iterate(x, r, p, 0, 0, 1)
    go, ran, interval = threading.Event(), [], sys.getswitchinterval()
    thread = threading.Thread(target=lambda: ran.append(go.wait()))
    thread.start()
    sys.setswitchinterval(1000)  # the interpreter now changes hands only where it is given away
    try:
        go.set()
        assert any(matrix.iterate(x, r, p, 0, 0, 5) and ran for _ in range(100_000))
    finally:
        sys.setswitchinterval(interval)
        thread.join()


@pytest.mark.parametrize("between", ["nothing", "a product", "another solve", "a move"])
def test_a_force_reuses_the_hops_of_the_last_residual_only_while_they_hold(between):
    operator, _, b = problem((4, 2, 2, 4))
    solver = ConjugateGradient(operator, schur=True)
    matrix, layout = solver.matrix, solver.matrix.layout
    source = layout.pack(b, "even")
    x, forces = solver.solve(source, 0.1, 1e-4), [layout.zeros(32), layout.zeros(32)]
    if between == "a product":
        matrix.apply(matrix.zeros(), source)
    elif between == "another solve":
        solver.solve(source, 1, 1e-4)
    elif between == "a move":
        operator.field.packed.move(layout.pack(np.ones((64, 32))), 0.1)
    copy = matrix.zeros()
    copy[...] = x
    for force, field in zip(forces, (x, copy), strict=True):
        matrix.add_force(force, field, 1)
    assert forces[0].any() and np.array_equal(*forces)
