"""The NumPy twins of the improved actions are what the kernels are tested against, so they have checks of their own."""

import numpy as np
import pytest

from support import improved, twins
from support.fields import assert_close
from support.outside import GAUGE_FILES, needs_gauge_files


@needs_gauge_files
def test_the_values_of_bridge_plus_plus():
    links = np.loadtxt(GAUGE_FILES / "bridge_4x4x4x8.txt").view(complex).reshape(8, 4, 4, 4, 4, 3, 3)
    b = np.full((8, 4, 4, 4, 4, 3), 1 + 1j)
    for mu, norm in ((0, 123.817935905285), (0.3, 124.344950541907)):
        assert np.linalg.norm(improved.dirac(links, b, 0.12, mu, csw=1)) == pytest.approx(norm, rel=1e-13)
    smeared = twins.plaquette(improved.stout(links, 4, 0.01))
    assert 36 * 0.04**2 * (1 - smeared) == pytest.approx(0.0154093620534278, rel=1e-12)
    assert improved.rectangle(links) == pytest.approx(0.3983007306308398, rel=1e-13)


def test_the_dense_matrix_is_gauge_covariant_and_gamma5_hermitian():
    shape, options = (2, 3, 2, 3), {"csw": 1.3, "stout_steps": 2, "stout_rho": 0.12}
    links, psi = twins.random_links(shape), twins.random_spinor(shape)
    g = twins.random_su3(np.random.default_rng(5), *shape[::-1])
    d = improved.dense_dirac(links, 0.13, 0.4, **options)
    rotated = improved.dirac(twins.gauge_transformed(links, g), psi @ g.swapaxes(-1, -2), 0.13, 0.4, **options)
    assert_close(rotated, (d @ psi.ravel()).reshape(psi.shape) @ g.swapaxes(-1, -2), 1e-13)
    gamma5 = np.kron(np.eye(len(d) // 12), np.kron(twins.GAMMA5, np.eye(3)))
    assert_close(gamma5 @ improved.dense_dirac(links, 0.13, -0.4, **options) @ gamma5, twins.dagger(d), 1e-14)
