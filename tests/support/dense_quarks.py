"""The fermion observables from dense matrices, written from their definitions, and fields to try them on."""

import math

import numpy as np
from mpi4py import MPI

from denseqcd.lattice import GaugeField, Lattice
from support import improved, twins

TRACES = ["isospin_density", "quark_density_im", "isospin_density_local_variance", "condensate", "isospin_condensate"]


def on_one_rank(links):
    return GaugeField(Lattice(links.shape[3::-1], MPI.COMM_SELF), links)


def smooth_links(shape, roughness, seed=0):
    """The cold field, moved at random by about `roughness`."""
    cold = np.broadcast_to(np.eye(3, dtype=complex), (*shape[::-1], 4, 3, 3))
    return twins.moved(cold, np.random.default_rng(seed).normal(size=(*shape[::-1], 4, 8)), roughness)


def _traces(propagator, time_hops, nt):
    # The hop from x + 4 to x acts on the lower spin components alone, and the hop back on the upper ones.
    backward, forward = np.einsum("ij,ji->i", time_hops, propagator).reshape(nt, -1, 2, 6).sum(axis=3).T
    n = 2 * (forward - np.roll(backward, -1, axis=1))
    upper, lower = 2 * propagator.diagonal().real.reshape(-1, 2, 6).sum(axis=2).mean(axis=0)
    return dict(zip(TRACES, (n.real.mean(), n.imag.mean(), n.real.var(), upper + lower, upper - lower), strict=True))


def two_flavours(d, shape, pion_source):
    """The matrix of u and d quarks, which a source of 2λ on the even sites couples."""
    source = np.diag(2 * pion_source * np.repeat(twins.even_sites(shape).ravel(), 12))
    return np.block([[d, source], [-source, twins.dagger(d)]])


def dense_observables(links, kappa, mu, kappa_spatial=None, pion_source=0.0, boundary=(1, 1, 1, -1), **kind):
    """`kind` may have pion_source_on, csw, stout_steps and stout_rho."""
    links = improved.stout(links, kind.get("stout_steps", 0), kind.get("stout_rho", 0.1))
    d = improved.dense_dirac(links, kappa, mu, kappa_spatial, boundary, kind.get("csw", 0))
    time_hops = twins.dense_wilson(links, kappa, mu, 0, boundary) - np.eye(len(d))
    sign, log_abs_det = np.linalg.slogdet(d)
    plain = _traces(np.linalg.inv(d), time_hops, len(links))
    values = {"log_abs_det": log_abs_det, "det_phase": np.angle(sign), "pion_condensate": 0, "log_source_weight": 0}
    values |= plain | {f"{name}_no_source": value for name, value in plain.items()}
    if pion_source and kind.get("pion_source_on") == "even":
        matrix, n = two_flavours(d, links.shape[3::-1], pion_source), len(d)
        inverse, slope = np.linalg.inv(matrix), two_flavours(0 * d, links.shape[3::-1], 1)
        values |= _traces(inverse[:n, :n], time_hops, len(links))
        values["pion_condensate"] = 12 * np.sum(inverse * slope.T).real / n
        values["log_source_weight"] = 2 * log_abs_det - np.linalg.slogdet(matrix)[1]
    elif pion_source:
        normal = twins.dagger(d) @ d + pion_source**2 * np.eye(len(d))
        inverse = np.linalg.inv(normal)
        values |= _traces(inverse @ twins.dagger(d), time_hops, len(links))
        values["pion_condensate"] = 24 * pion_source * inverse.diagonal().real.mean()
        values["log_source_weight"] = 2 * log_abs_det - np.linalg.slogdet(normal)[1]
    return values


def assert_row_is(table, expected, tolerance=1e-9, row=0):
    for name, value in expected.items():
        difference = table[name][row] - value
        if name == "det_phase":
            difference = math.remainder(difference, 2 * math.pi)
        assert abs(difference) <= tolerance, f"{name} is {table[name][row]}, not {value}"
