"""The public `analyze`: read the runs, set their scale, and compute the results. Nothing here communicates."""

from __future__ import annotations

import os
from collections.abc import Iterable

from ..lattice.io.files.paths import PathLike, as_path
from ..lattice.runtime.checks import whole_number
from ..lattice.runtime.errors import InputError
from .ensembles.analysis import Analysis, analyze_ensembles
from .ensembles.ensemble import read_ensembles
from .scale.scale_setting import ScaleChoice


def analyze(
    folders: PathLike | Iterable[PathLike],
    *,
    skip: int = 0,
    scale: PathLike | Iterable[PathLike] | None = None,
    scale_skip: int | None = None,
    spacing: float | None = None,
    spacing_err: float | None = None,
    sqrt_t0: float | None = None,
    sqrt_t0_err: float | None = None,
) -> Analysis:
    """Analyse the runs in one or more folders, each of which is a run or has runs under it, as a scan does.

    Thermalisation is left out, and with it the first `skip` trajectories of each chain's production.

    `scale` or `spacing` adds columns in physical units. `scale` is the folder of a cold run at the same couplings, or
    several of them, on which `flow_fields` and perhaps `hadron_correlators` have run. `scale_skip` replaces `skip` for
    these. `sqrt_t0` is the physical √t₀ in fm, by default 0.1539 with the error 0.0012 (two flavours,
    arXiv:1401.3270). `spacing` is the lattice spacing in fm; with it, `scale` gives only the pion mass. A value that
    you give without its error is taken as exact.
    """
    paths = [as_path(folders)] if isinstance(folders, str | os.PathLike) else [as_path(folder) for folder in folders]
    if not paths:
        raise InputError("give at least one folder to analyse")
    skip = whole_number("skip", skip, 0, 10**12)
    choice = ScaleChoice.of(
        skip,
        scale=scale,
        scale_skip=scale_skip,
        spacing=spacing,
        spacing_err=spacing_err,
        sqrt_t0=sqrt_t0,
        sqrt_t0_err=sqrt_t0_err,
    )
    notes: list[str] = []
    ensembles = read_ensembles(paths, skip, notes)
    return analyze_ensembles(ensembles, choice.units([ensemble.point for ensemble in ensembles], notes), notes)
