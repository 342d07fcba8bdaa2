"""The Wilson operator without spatial hops on a given gauge field: its determinant and its inverse.

There is no clover term and no smearing. `solvers.measure` has static quarks on stout links.

`links` is indexed [t, z, y, x, mu, row, column] with mu = x, y, z, t, or is anything that `np.asarray`
turns into that. Spatial sites do not couple, so a slice such as `links[:, :1, :1, :1]` is a field too.
γ4 = diag(1, 1, −1, −1): quarks hop forwards in the lower two spin components and backwards in the upper two.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...lattice.runtime.errors import InputError
from ...lattice.runtime.memory import available_memory, size_text
from .flavours import Flavour, log_fugacity

Complex = NDArray[np.complex128]


def _lines(links: ArrayLike, time_boundary: int) -> tuple[Complex, Complex]:
    """The products U(0)…U(t−1), indexed [z, y, x, t], and the loop P with the sign that makes D = 1 + hP."""
    field = np.asarray(links)
    if field.ndim != 7 or field.shape[4:] != (4, 3, 3) or not field.size or field.dtype.kind not in "fc":
        raise InputError(f"links must be numbers indexed [t, z, y, x, 4, 3, 3], not of shape {field.shape}")
    if time_boundary not in (1, -1):
        raise InputError(f"time_boundary must be 1 or -1, not {time_boundary!r}")
    temporal = field[:, :, :, :, 3].astype(complex)
    if not np.isfinite(temporal).all():
        raise InputError("the time links are not all finite")
    lines = [np.broadcast_to(np.eye(3, dtype=complex), temporal.shape[1:])]
    for link in temporal:
        lines.append(lines[-1] @ link)
    return np.stack(lines[:-1], axis=3), -time_boundary * lines[-1]


def _winding(loop: Complex, log_h: float) -> Complex:
    """(1 + hP)/max(1, h)."""
    return math.exp(-max(log_h, 0)) * np.eye(3) + math.exp(min(log_h, 0)) * loop


def static_log_determinant(links: ArrayLike, kappa: float, mu: float, *, time_boundary: int = -1) -> complex:
    """ln det D of one flavour at κ_s = 0, with the phase in (−π, π].

    `links` is a `GaugeField` or an array [t, z, y, x, mu, row, column]. `time_boundary=1` makes the quarks periodic.
    """
    flavour, (lines, loop) = Flavour(kappa, mu), _lines(links, time_boundary)
    log_modulus, phase = 0.0, 0.0
    for sign in (1, -1):
        log_h = float(log_fugacity(2 * flavour.kappa, sign * flavour.mu, lines.shape[3]))
        factors, logs = np.linalg.slogdet(_winding(loop, log_h))
        log_modulus += 2 * (logs + 3 * max(log_h, 0)).sum()
        phase += 2 * sign * np.angle(factors).sum()  # the antiquark has P†
    return complex(log_modulus, np.angle(np.exp(1j * phase)))


def _forward(lines: Complex, loop: Complex, kappa: float, mu: float) -> Complex:
    """The inverse of 1 − 2κe^μ·(forward hop), indexed [z, y, x, t, colour, t', colour']."""
    nt = lines.shape[3]
    log_hop = float(log_fugacity(2 * kappa, mu, 1))
    try:
        around, back = np.linalg.inv(_winding(loop, nt * log_hop)), np.linalg.inv(lines)
    except np.linalg.LinAlgError:
        raise InputError("the static operator has no inverse: a time link or 1 + hP is singular") from None
    steps = np.arange(nt) - np.arange(nt)[:, None]
    amplitude = np.exp((steps % nt) * log_hop - max(nt * log_hop, 0))[:, None, :, None]
    direct, wrapped = (
        np.einsum("...tij,...sjk->...tisk", back @ middle[..., None, :, :], lines)
        for middle in (around, -loop @ around)
    )
    return amplitude * np.where(steps[:, None, :, None] >= 0, direct, wrapped)


def static_propagator(links: ArrayLike, kappa: float, mu: float, *, time_boundary: int = -1) -> Complex:
    """D⁻¹ at κ_s = 0, indexed [z, y, x, t, spin, colour, t', spin', colour'].

    It needs 2304 nt² bytes per spatial site, so pass a large field in slices, such as `links[:, :1]`.
    `time_boundary=1` makes the quarks periodic in time.

    Under μ → 2μ̃ − μ, with μ̃ = −ln 2κ, the spin components that hop forwards obey G → 1 − G† exactly. The summary
    relations in section 3.3.2 of arXiv:1509.00087 hold for this inverse of 1 − κT, not for 1 − κT itself. The
    components that hop backwards do not obey them. They add a term of absolute size 2κe^−μ, which is (2κ)² at half
    filling and 2κ at μ = 0.
    """
    flavour, (lines, loop) = Flavour(kappa, mu), _lines(links, time_boundary)
    shape = (*lines.shape[:3], *2 * (lines.shape[3], 4, 3))
    if (size := 16 * math.prod(shape)) > available_memory() / 2:
        raise InputError(f"the propagator needs {size_text(size)} of memory: pass the links in spatial slices")
    forward = _forward(lines, loop, flavour.kappa, flavour.mu)
    backward = _forward(lines, loop, flavour.kappa, -flavour.mu).transpose(0, 1, 2, 5, 6, 3, 4).conj()
    propagator = np.zeros(shape, dtype=complex)
    for spin, block in enumerate((backward, backward, forward, forward)):
        propagator[:, :, :, :, spin, :, :, spin, :] = block
    return propagator
