"""The operator with a clover term and stout links, and the solver for it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, eigsh

from denseqcd.lattice import GaugeField, InputError, Lattice, RunError, WilsonOperator
from denseqcd.solvers import solve
from support import improved, twins
from support.dense_quarks import on_one_rank
from support.fields import IMPROVED, INSTRUCTION_SETS, assert_close, check_improved_kernels, random_field
from support.outside import GAUGE_FILES, needs_gauge_files


@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
@pytest.mark.parametrize("shape", ["2x2x2x2", "6x6x2x6", "3x4x2x5"])
def test_every_instruction_set_equals_the_twins(isa, shape):
    check_improved_kernels(Lattice(shape, isa=isa))


@settings(max_examples=8)
@given(st.tuples(*[st.integers(2, 4)] * 4) | st.tuples(*[st.sampled_from([2, 4, 6])] * 3, st.just(2)))
def test_any_shape_equals_the_twins(shape):
    check_improved_kernels(Lattice(shape), IMPROVED | {"stout_steps": 0, "stout_rho": 0.1})


@pytest.mark.parametrize("csw", [4, 9])
def test_a_clover_term_that_is_not_positive_is_inverted_too(csw):
    """At the smaller value, only some of the sites have a negative eigenvalue."""
    shape = (2, 6, 2, 6)
    lowest = np.linalg.eigvalsh(improved.clover_term(twins.random_links(shape), 0.15, csw))[..., 0] + 1
    assert (lowest[~twins.even_sites(shape)] < 0).any()
    check_improved_kernels(Lattice(shape), IMPROVED | {"csw": csw, "stout_steps": 0, "stout_rho": 0.1})


def test_a_singular_clover_term_is_an_error_only_where_it_is_inverted():
    field, links = random_field(Lattice("2x2x2x2"))
    csw = -1 / np.linalg.eigvalsh(improved.clover_term(links, 0.15, 1)[0, 0, 0, 1])[0]
    operator, psi = WilsonOperator(field, 0.15, csw=csw), twins.random_spinor((2, 2, 2, 2))
    assert_close(improved.dirac(links, solve(operator, psi), 0.15, csw=csw), psi, 1e-8)
    matrix = operator.matrix(schur=True)
    with pytest.raises(RunError, match="clover term is singular on 1 of the odd sites"):
        matrix.apply(matrix.zeros(), matrix.zeros())


@pytest.mark.parametrize("dagger", [False, True])
@pytest.mark.parametrize("shape", [(2, 2, 2, 4), (3, 2, 2, 2)])
@pytest.mark.parametrize("changes", [{}, {"csw": 0}, {"csw": 5, "stout_steps": 0, "stout_rho": 0.1}])
def test_solutions_are_those_of_the_dense_matrix(shape, dagger, changes):
    (field, links), b = random_field(Lattice(shape)), twins.random_spinor(shape)
    d = improved.dense_dirac(links, **IMPROVED | changes)
    x = solve(WilsonOperator(field, **IMPROVED | changes), b, dagger=dagger)
    assert np.linalg.norm((twins.dagger(d) if dagger else d) @ x.ravel() - b.ravel()) < 1e-10 * np.linalg.norm(b)


def test_the_operator_follows_the_field_in_both_precisions():
    (field, _), b = random_field(Lattice("2x2x2x4")), twins.random_spinor((2, 2, 2, 4))
    operator = WilsonOperator(field, **IMPROVED)
    solve(operator, b)
    field.packed.restore(random_field(field.lattice, seed=1)[0].packed.data)
    assert np.array_equal(solve(operator, b), solve(WilsonOperator(field.copy(), **IMPROVED), b))


@needs_gauge_files
def test_the_values_of_bridge_plus_plus():
    field = on_one_rank(np.loadtxt(GAUGE_FILES / "bridge_4x4x4x8.txt").view(complex).reshape(8, 4, 4, 4, 4, 3, 3))
    b = np.full((8, 4, 4, 4, 4, 3), 1 + 1j)
    for mu, norm in ((0, 123.817935905285), (0.3, 124.344950541907)):
        assert np.linalg.norm(WilsonOperator(field, 0.12, mu, csw=1).apply(b)) == pytest.approx(norm, rel=1e-13)
    operator = WilsonOperator(field, 0.12, csw=1)
    normal = LinearOperator(
        (b.size, b.size), lambda v: operator.apply(operator.apply(v.reshape(b.shape)), dagger=True), dtype=complex
    )
    [lowest] = eigsh(normal, 1, which="SA", v0=b.ravel(), tol=1e-9, return_eigenvectors=False)
    assert lowest**0.5 == pytest.approx(0.15203194923405, rel=1e-11)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"csw": 1, "kappa_spatial": 0}, "csw = 1.0 needs kappa_spatial = kappa"),
        ({"csw": 1, "kappa": 0, "kappa_spatial": 0.1}, "needs kappa_spatial = kappa"),
        ({"csw": "auto"}, "csw = auto needs beta, which is not known here"),
        ({"csw": -1}, "csw"),
        ({"stout_steps": 1.5}, "stout_steps"),
        ({"stout_steps": 1, "stout_rho": float("nan")}, "stout_rho"),
    ],
)
def test_bad_values_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        WilsonOperator(GaugeField.cold(Lattice("2x2x2x2")), **{"kappa": 0.1} | arguments)


def test_a_weight_without_steps_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="stout_rho = 0.12 has no effect"):
        WilsonOperator(GaugeField.cold(Lattice("2x2x2x2")), 0.1, stout_rho=0.12)
