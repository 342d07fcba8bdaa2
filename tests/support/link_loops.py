"""Checks of the field strength, the rectangles and their forces against NumPy, on any rank grid."""

from itertools import permutations

import numpy as np

from denseqcd.lattice import GaugeField
from support import improved, twins
from support.fields import assert_close, random_field
from support.improved import PLANES, path
from support.twins import ahead, dagger

_UPPER = ([0, 0, 1], [1, 2, 2])


def components(tensor):
    """Hermitian matrices [..., plane, 3, 3] in the format of `PackedLinks.field_strength`."""
    upper = np.ascontiguousarray(tensor[..., *_UPPER]).view(float)
    return np.concatenate([np.einsum("...ii->...i", tensor).real, upper], axis=-1)


def matrices(values):
    """The inverse of `components`, for an array [t, z, y, x, 54]."""
    values = values.reshape(*values.shape[:4], 6, 9)
    upper = np.zeros((*values.shape[:5], 3, 3), complex)
    upper[..., *_UPPER] = values[..., 3::2] + 1j * values[..., 4::2]
    return upper + dagger(upper) + values[..., :3, None] * np.eye(3)


def random_weights(shape):
    weights = twins.gaussian(np.random.default_rng(6), *shape[::-1], 6, 3, 3)
    return weights + dagger(weights)


def loop_derivative(links, steps, insertion):
    """The derivative of Σ_x Re tr(insertion(x) * the loop from x) along exp(iε λ_a / 2) U: [..., mu, a]."""
    loops, start = np.zeros_like(links), path(links, *steps) @ insertion
    for mu, step in steps:  # `start` is the loop from where this step begins
        u = links[..., mu, :, :]
        if step == 1:
            loops[..., mu, :, :] += start
            start = ahead(dagger(u) @ start @ u, mu, -1)
        else:
            start = u @ ahead(start, mu) @ dagger(u)
            loops[..., mu, :, :] -= start
    return np.einsum("aij,...ji->...a", 0.5j * twins.GELL_MANN, loops).real


def field_strength_derivative(links, weights):
    """tr(W F) = Re tr(-i W Q)."""
    total = 0
    for plane, (mu, nu) in enumerate(PLANES):
        turn = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
        total += sum(loop_derivative(links, turn[k:] + turn[:k], -0.25j * weights[..., plane, :, :]) for k in range(4))
    return total


def rectangle_derivative(links):
    loops = ([(mu, 1), (mu, 1), (nu, 1), (mu, -1), (mu, -1), (nu, -1)] for mu, nu in permutations(range(4), 2))
    return sum(loop_derivative(links, steps, np.eye(3)) for steps in loops)


def check_link_loops(lattice):
    """Whole fields are compared, so empty lanes must stay zero."""
    field, links = random_field(lattice)
    packed, layout, block = field.packed, field.packed.layout, lattice.block
    start, weights = np.random.default_rng(7).normal(size=(*links.shape[:5], 8)), random_weights(lattice.shape)

    momenta = layout.pack(start[block])
    packed.add_field_strength_force(momenta, layout.pack(components(weights)[block]))
    assert_close(momenta, layout.pack((start + field_strength_derivative(links, weights))[block]), 1e-13)

    assert_close(packed.rectangle_sum() / (36 * lattice.volume), improved.rectangle(links), 1e-14)
    momenta = layout.pack(start[block])
    packed.add_rectangle_force(momenta, 0.7, -0.3)
    expected = start + 0.7 * twins.plaquette_derivative(links) - 0.3 * rectangle_derivative(links)
    assert_close(momenta, layout.pack(expected[block]), 1e-13)

    links = links + 0.1 * twins.gaussian(np.random.default_rng(8), *links.shape)  # F needs no unitary links
    tensor = GaugeField(lattice, links[block]).packed.field_strength()
    assert_close(tensor, layout.pack(components(improved.field_strength(links))[block]), 1e-13)
