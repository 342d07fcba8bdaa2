"""Plain NumPy twins of the kernels, written from the formulas. Arrays are global, indexed [t, z, y, x, …]."""

import math

import numpy as np
from scipy.linalg import expm

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array([*(np.kron(PAULI[1], sigma) for sigma in PAULI), np.diag([1, 1, -1, -1])])
GAMMA5 = GAMMA[0] @ GAMMA[1] @ GAMMA[2] @ GAMMA[3]


def _gell_mann():
    matrices = np.zeros((8, 3, 3), complex)
    for first, pair in ((0, [0, 1]), (3, [0, 2]), (5, [1, 2])):
        for k in range(2):
            matrices[first + k][np.ix_(pair, pair)] = PAULI[k]
    matrices[2] = np.diag([1, -1, 0])
    matrices[7] = np.diag([1, 1, -2]) / np.sqrt(3)
    return matrices


GELL_MANN = _gell_mann()


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


def ahead(field, mu, step=1):
    """The field at x + step * mu."""
    return np.roll(field, -step, axis=3 - mu)


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_su3(rng, *shape):
    q, r = np.linalg.qr(gaussian(rng, *shape, 3, 3))
    q = q * np.exp(1j * np.angle(np.einsum("...ii->...i", r)))[..., None, :]
    return q / np.linalg.det(q)[..., None, None] ** (1 / 3)


def random_links(shape, seed=0):
    """Haar-random links on a lattice (x, y, z, t)."""
    return random_su3(np.random.default_rng(seed), *shape[::-1], 4)


def random_spinor(shape, seed=1):
    return gaussian(np.random.default_rng(seed), *shape[::-1], 4, 3)


def moved(links, momenta, step):
    """exp(i step P) U for momenta [..., mu, a]."""
    return expm(0.5j * step * np.einsum("...a,aij->...ij", momenta, GELL_MANN)) @ links


def gauge_transformed(links, g):
    return np.stack([g @ links[..., mu, :, :] @ dagger(ahead(g, mu)) for mu in range(4)], axis=4)


def plaquette(links):
    u = np.moveaxis(links, 4, 0)
    loops = [u[mu] @ ahead(u[nu], mu) @ dagger(ahead(u[mu], nu)) @ dagger(u[nu]) for nu in range(4) for mu in range(nu)]
    return np.einsum("...ii", loops).real.mean() / 3


def plaquette_derivative(links):
    """The derivative of the sum of Re tr U_p along exp(iε λ_a / 2) U, from staples: [..., mu, a]."""
    u = np.moveaxis(links, 4, 0)
    loops = np.zeros_like(u)
    for mu in range(4):
        for nu in set(range(4)) - {mu}:
            upper = ahead(u[nu], mu) @ dagger(ahead(u[mu], nu)) @ dagger(u[nu])
            lower = ahead(dagger(ahead(u[nu], mu)) @ dagger(u[mu]) @ u[nu], nu, -1)
            loops[mu] += u[mu] @ (upper + lower)
    return np.einsum("aij,m...ji->...ma", 0.5j * GELL_MANN, loops).real


def polyakov_loop(links):
    product = np.eye(3)
    for time_slice in links[..., 3, :, :]:
        product = product @ time_slice
    return np.einsum("...ii", product).mean()


def _hops(links, kappa, mu, kappa_spatial, boundary):
    """Each of the eight terms of D - 1: direction, step, spin matrix, and colour matrix at x."""
    for nu in range(4):
        u = links[..., nu, :, :].copy()
        np.moveaxis(u, 3 - nu, 0)[-1] *= boundary[nu]
        k, f = (kappa, math.exp(mu)) if nu == 3 else (kappa if kappa_spatial is None else kappa_spatial, 1)
        yield nu, 1, -k * f * (np.eye(4) - GAMMA[nu]), u
        yield nu, -1, -k / f * (np.eye(4) + GAMMA[nu]), dagger(ahead(u, nu, -1))


def wilson(links, psi, kappa, mu=0.0, kappa_spatial=None, boundary=(1, 1, 1, -1)):
    """D psi."""
    terms = _hops(links, kappa, mu, kappa_spatial, boundary)
    return psi + sum(spin @ ahead(psi, nu, step) @ u.swapaxes(-1, -2) for nu, step, spin, u in terms)


def dense_wilson(links, kappa, mu=0.0, kappa_spatial=None, boundary=(1, 1, 1, -1)):
    """D as a matrix on flattened spinors [t, z, y, x, spin, colour]."""
    volume = math.prod(links.shape[:4])
    sites = np.arange(volume).reshape(links.shape[:4])
    matrix = np.eye(12 * volume, dtype=complex).reshape(volume, 12, volume, 12)
    for nu, step, spin, u in _hops(links, kappa, mu, kappa_spatial, boundary):
        blocks = np.einsum("st,...ab->...satb", spin, u).reshape(volume, 12, 12)
        matrix[sites.ravel(), :, ahead(sites, nu, step).ravel(), :] += blocks
    return matrix.reshape(12 * volume, 12 * volume)


def even_sites(shape):
    """A mask [t, z, y, x]."""
    return np.indices(shape[::-1]).sum(axis=0) % 2 == 0


def schur_complement(d, shape):
    """Of a dense D on the even sites."""
    even = np.repeat(even_sites(shape).ravel(), 12)
    return d[even][:, even] - d[even][:, ~even] @ np.linalg.solve(d[~even][:, ~even], d[~even][:, even])


def dense_schur(links, *args, **options):
    return schur_complement(dense_wilson(links, *args, **options), links.shape[3::-1])
