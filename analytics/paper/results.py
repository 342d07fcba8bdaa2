"""What `reproduce` makes of its chains: the table of the ensembles, the figures, and the table of the claims."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ...lattice.io.tables import write_table
from ...lattice.runtime.errors import InputError, RunError
from ...lattice.runtime.parallel import on_all
from ..ensembles.ensemble import NoProductionError
from ..run_analysis import analyze
from .figures import PaperFigure
from .presets import EFFECTIVE, Series
from .sources import Scan, Sources, scans_of
from .verdicts import Claim, claims_table

VERDICTS, ENSEMBLES = "claims.csv", "ensembles.csv"


def figure_files(figure: PaperFigure, out: Path, ending: str) -> tuple[Path, Path]:
    return out / f"{figure.name}.{ending}", out / f"{figure.name}.csv"


def analyzed_scans(folders: Sequence[Path], series: Sequence[Series], out: Path) -> list[Scan]:
    """Analyse those of the chains that have begun, and write their table. One rank."""
    if not (begun := [folder for folder in folders if (folder / "run.toml").exists()]):
        return []
    try:
        analysis = analyze(begun)
    except NoProductionError:
        return []
    except InputError as error:
        raise RunError(f"the chains cannot be analysed: {error}") from error
    write_table(out / ENSEMBLES, analysis.table)
    return scans_of(analysis, series)


def draw_figures(
    figures: Sequence[PaperFigure], sources: Sources, out: Path, ending: str, comm: MPI.Intracomm
) -> list[PaperFigure]:
    """Write the figures that have data, and return those. The ranks share them. Collective."""
    present = {EFFECTIVE, *(scan.series.role for scan in sources.scans)}
    if lacking := [figure.name for figure in figures if not present.issuperset(figure.needs)]:
        warnings.warn(
            f"not drawn, because their chains have no data after thermalisation yet: {', '.join(lacking)}", stacklevel=1
        )
    drawn = [figure for figure in figures if figure.name not in lacking]

    def draw_own() -> None:
        for figure in drawn[comm.rank :: comm.size]:
            figure.write(sources, *figure_files(figure, out, ending))

    on_all(comm, draw_own)
    return drawn


def judge_claims(figures: Sequence[PaperFigure], sources: Sources, out: Path) -> list[Claim]:
    """Test the claims of these figures, and write their table if there are any. One rank."""
    claims = [(figure.name, claim) for figure in figures for claim in figure.judged(sources)]
    if claims:
        write_table(out / VERDICTS, claims_table(claims))
    return [claim for _, claim in claims]
