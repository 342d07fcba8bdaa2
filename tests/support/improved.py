"""NumPy twins of the improved actions, written from the formulas. Arrays are global, indexed [t, z, y, x, …]."""

from itertools import combinations

import numpy as np
from scipy.linalg import expm

from support import twins
from support.twins import GAMMA, ahead, dagger

PLANES = tuple(combinations(range(4), 2))  # xy, xz, xt, yz, yt, zt
C1 = {"wilson": 0.0, "symanzik": -1 / 12, "iwasaki": -0.331}


def path(links, *steps):
    """The product of links from each x along `steps`, of which each is (direction, 1 or -1)."""
    product = np.eye(3)
    for mu, step in reversed(steps):
        u = links[..., mu, :, :]
        rest = product if product.ndim == 2 else ahead(product, mu, step)
        product = (u if step == 1 else dagger(ahead(u, mu, -1))) @ rest
    return product


def traceless_antihermitian(matrices):
    part = (matrices - dagger(matrices)) / 2
    return part - np.einsum("...ii", part)[..., None, None] * np.eye(3) / 3


def clover_leaves(links, mu, nu):
    """Q: the mean of the four plaquettes that start and end at x."""
    turn = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
    return sum(path(links, *turn[k:], *turn[:k]) for k in range(4)) / 4


def field_strength(links):
    """The Hermitian F = (Q - Q†)/2i with its trace: [..., plane, 3, 3]."""
    q = np.stack([clover_leaves(links, *plane) for plane in PLANES], axis=4)
    return (q - dagger(q)) / 2j


def clover_term(links, kappa, csw):
    """What the clover term adds to D on each site: [..., 12, 12], with the index 3 * spin + colour."""
    spin = np.array([GAMMA[mu] @ GAMMA[nu] for mu, nu in PLANES])
    term = -1j * kappa * csw * np.einsum("pst,...pab->...satb", spin, field_strength(links))
    return term.reshape(*links.shape[:4], 12, 12)


def stout_generator(links):
    """Z of a stout step and of the flow: [..., mu, 3, 3]."""
    loops = [
        sum(path(links, (nu, s), (mu, 1), (nu, -s), (mu, -1)) for nu in range(4) if nu != mu for s in (1, -1))
        for mu in range(4)
    ]
    return traceless_antihermitian(np.stack(loops, axis=4))


def stout(links, steps, rho):
    for _ in range(steps):
        links = expm(rho * stout_generator(links)) @ links
    return links


def rectangle(links):
    """The mean of Re tr U/3 over the 12 rectangles of each site."""
    planes = [*PLANES, *(plane[::-1] for plane in PLANES)]
    loops = [path(links, (mu, 1), (mu, 1), (nu, 1), (mu, -1), (mu, -1), (nu, -1)) for mu, nu in planes]
    return np.einsum("...ii", loops).real.mean() / 3


def gauge_action(links, beta, name):
    c1 = C1[name]
    per_site = 6 * (1 - 8 * c1) * (1 - twins.plaquette(links)) + 12 * c1 * (1 - rectangle(links))
    return beta * np.prod(links.shape[:4]) * per_site


def dirac(links, psi, kappa, mu=0.0, kappa_spatial=None, boundary=(1, 1, 1, -1), csw=0, stout_steps=0, stout_rho=0.1):
    """D psi."""
    links = stout(links, stout_steps, stout_rho)
    local = clover_term(links, kappa, csw) @ psi.reshape(*psi.shape[:-2], 12, 1)
    return twins.wilson(links, psi, kappa, mu, kappa_spatial, boundary) + local.reshape(psi.shape)


def dense_dirac(links, kappa, mu=0.0, kappa_spatial=None, boundary=(1, 1, 1, -1), csw=0, stout_steps=0, stout_rho=0.1):
    """D as a matrix on flattened spinors [t, z, y, x, spin, colour]."""
    links = stout(links, stout_steps, stout_rho)
    matrix = twins.dense_wilson(links, kappa, mu, kappa_spatial, boundary)
    if csw:
        sites = np.arange(len(matrix) // 12)
        blocks = matrix.reshape(len(sites), 12, len(sites), 12)
        blocks[sites, :, sites, :] += clover_term(links, kappa, csw).reshape(-1, 12, 12)
    return matrix


def dense_schur(links, *args, **options):
    """M = D_ee - D_eo D_oo⁻¹ D_oe, with the arguments of `dense_dirac`."""
    return twins.schur_complement(dense_dirac(links, *args, **options), links.shape[3::-1])
