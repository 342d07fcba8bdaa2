"""Mesons and the nucleon from quark propagators, summed over this rank's part of one time slice. One rank.

A propagator S is an array [source colour, source spin, site, spin, colour]. The sites are taken in pieces that stay in
the cache, so the work needs no memory to speak of.

The nucleon is N = ε_abc (u_a^T Cγ5 d_b) u_c, and Cγ5 = 1 ⊗ iσ_2 in the Dirac basis, up to a phase.
"""

import numpy as np

from .sources import Complex

_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_GAMMA4 = np.diag([1.0, 1.0, -1.0, -1.0])
_GAMMA5_GAMMA = [np.kron(1j * _PAULI[2], sigma) for sigma in _PAULI]
# Tr A S B S† = Σ S_jk S*_ml A_mj B_kl, as weights of the products [jk, ml]: for the rho, and for the axial current.
_MESONS = np.array(
    [
        sum(np.einsum("mj,kl->jkml", a, a.conj().T) for a in _GAMMA5_GAMMA) / 3,
        np.einsum("mj,kl->jkml", _GAMMA4, np.eye(4)),
    ]
).reshape(2, 256)
# The column of the entry in each row of Cγ5, and the products of two entries.
_PARTNER = [1, 0, 3, 2]
_SIGNS = np.outer([1, -1, 1, -1], [1, -1, 1, -1])[..., None]
_SITES = 256


def _piece(propagator: Complex, start: int) -> Complex:
    """[colour, source colour, spin, source spin, site]"""
    return np.ascontiguousarray(propagator[:, :, start : start + _SITES].transpose(4, 0, 3, 1, 2))


def _mesons(up: Complex) -> Complex:
    spins = up.reshape(9, 16, -1)
    return _MESONS @ (spins @ spins.conj().swapaxes(1, 2)).sum(axis=0).ravel()


def _nucleon(up: Complex, down: Complex, phases: Complex) -> Complex:
    """The diagonal in spin of ⟨N N̄⟩. `diquark` is [source spin of d, source spin of u, site]."""
    turned = down[:, :, _PARTNER][:, :, :, _PARTNER] * _SIGNS
    diagonal = np.zeros((4, len(phases)), np.complex128)
    diquark, term = np.empty((2, 4, 4, len(phases)), np.complex128)
    for c, c_source in np.ndindex(3, 3):
        diquark.fill(0)
        for i, j in np.ndindex(2, 2):  # the terms of the two ε tensors
            u = up[(c + 1 + i) % 3, (c_source + 1 + j) % 3]
            d = turned[(c + 2 - i) % 3, (c_source + 2 - j) % 3]
            accumulate = np.add if i == j else np.subtract
            for spin in range(4):
                accumulate(diquark, np.multiply(d[spin, :, None], u[spin], out=term), out=diquark)
        third = up[c, c_source]
        diagonal += np.trace(diquark) * np.einsum("iix->ix", third)
        diagonal += np.multiply(diquark, third.swapaxes(0, 1), out=term).sum(axis=0)  # the u quarks exchanged
    return diagonal @ phases


def slice_sums(up: Complex, down: Complex, phases: Complex) -> list[float]:
    """The rho, Tr γ4 S S†, and tr ±(1 ± γ4)/2 ⟨N N̄⟩ with a phase for each site. `down` may be `up`."""
    mesons, nucleon = np.zeros(2, np.complex128), np.zeros(4, np.complex128)
    for start in range(0, len(phases), _SITES):
        u = _piece(up, start)
        mesons += _mesons(u)
        nucleon += _nucleon(u, u if down is up else _piece(down, start), phases[start : start + _SITES])
    return [*mesons.real, nucleon[:2].real.sum(), -nucleon[2:].real.sum()]
