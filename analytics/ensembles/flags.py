"""What each flag of an analysis means, and the notes that say where it is."""

from collections.abc import Mapping

from ..isospin.equation_of_state import COLD_NT, THERMAL_SHARE
from ..isospin.extrapolation import FEWEST_SOURCES, LEVER, SMALL_SOURCE
from ..isospin.order_parameter import ALIGNED
from ..isospin.spectral_density import FEWEST_VALUES
from ..statistics.gamma_method import MIN_INDEPENDENT, SIGNIFICANT, Estimate
from ..statistics.reweighting import CLEAR_SIGN
from .chain_checks import LOW_ACCEPTANCE, STUCK_REJECTIONS

_MORE_STEPS = "Continue with shorter steps: `denseqcd hmc --out RUN --steps N --trajectories M`, with a larger N and M"
FLAGS = {
    "short": f"the chain is too short for a reliable error: it has fewer than {MIN_INDEPENDENT} independent samples, "
    "of this observable or of the gauge field. Run more trajectories, or measure more of them",
    "drift": "the start of production differs from its second half, so the chain was not yet in equilibrium. Look at "
    "its history, and discard the start with --skip",
    "replicas": "chains with different seeds disagree beyond their errors, so they have not reached the same "
    "equilibrium. Look at their histories, and discard the start with --skip",
    "sign": f"the average sign is compatible with zero (below {CLEAR_SIGN} errors), so a ratio with it has no "
    "meaningful value or error. The cost of resolving it grows as 1/sign²",
    "overlap": "too few configurations contribute to the reweighting, so the value and its error are unreliable. "
    "Simulate closer to the target, or run more trajectories",
    "failed": "the measurement failed on some configurations. They are the ones closest to a zero mode, so the mean "
    "without them is biased",
    "noise": "this variance is negative, because the noise of the stochastic estimates is larger than it. Measure "
    "again with more --noise-vectors, or with --method exact",
    "stuck": f"a chain rejected {STUCK_REJECTIONS} or more trajectories in a row, so one configuration has too much "
    f"weight. {_MORE_STEPS}, and discard that part with --skip",
    "balance": "the signs of dH break detailed balance, so the chain is not in equilibrium or its integrator is not "
    "reversible. Discard the start with --skip. If the flag stays, run a new chain with a smaller --force-tolerance",
    "not_one": f"the mean of exp(-dH) is more than {SIGNIFICANT:g} errors from 1. Without the flag 'balance' this can "
    "be a statistical fluctuation. Run more trajectories to find out",
    "tail": "some trajectories have a very large dH, so this mean is unreliable and does not test the integrator. "
    f"Other values are not affected. {_MORE_STEPS}",
    "low": f"fewer than {LOW_ACCEPTANCE:.0%} of the trajectories were accepted, so the chain moves slowly. "
    f"{_MORE_STEPS}",
    "coarse": "the scan has too few points nearby to check this. Add values of mu",
    "fit": "a single exponential does not describe the hole density within its errors; the error is scaled up by "
    "√(χ²/dof), but corrections to the exponential may exceed it",
    "spectrum": f"fewer than {FEWEST_VALUES} singular values of each configuration do not show their density. Measure "
    "again with more --singular-values",
}
# The flags that each later step adds to those of its input.
OF_THE_LIMIT = {
    "few": f"the extrapolation needs {FEWEST_SOURCES} values of the pion source that have an error, and the smallest "
    f"must be at most {LEVER:g} times the largest. Add values of --pion-source",
    "large": f"the pion sources are too large to extrapolate: the smallest exceeds {SMALL_SOURCE:g}, or the second "
    "order is not small. Add a smaller --pion-source",
    "fit": "no fit in the pion source describes the data, or two estimators disagree. Look at the plot, and add a "
    "smaller --pion-source",
    "volume": f"source × sites × condensate is below {ALIGNED:g} at every pion source, so a condensate would not show. "
    "Add a larger --pion-source, or use a larger lattice",
}
OF_THE_MATTER = {
    "source": "this needs a density that is known only with a pion source. Run three values of --pion-source there",
    "warm": f"the formula holds only at T = 0, but nt is below {COLD_NT}, or the thermal part may exceed "
    f"{THERMAL_SHARE:.0%}. Use a larger nt",
    "flat": f"the density or its slope is less than {SIGNIFICANT:g} errors above zero, as in the vacuum and at "
    "saturation, so their ratio is not known",
    "coarse": "the values of mu are too far apart to interpolate here. Add values of mu",
}


def flag_notes(scan: str, results: Mapping[str, Mapping[str, Estimate]], flags: Mapping[str, str]) -> list[str]:
    """A note for each flag, which lists the places of a scan that have it and the values that it concerns."""
    notes = []
    for flag, meaning in flags.items():
        places: dict[str, list[str]] = {}
        for place, estimates in results.items():
            present = [name for name, estimate in estimates.items() if "missing" not in estimate.flags]
            if names := [name for name in present if flag in estimates[name].flags]:
                places.setdefault("all values" if names == present and place else ", ".join(names), []).append(place)
        if places:
            listed = [f"{names} at mu = {', '.join(at)}" if at[0] else names for names, at in places.items()]
            notes.append(f"{scan}: flag '{flag}' on {'; '.join(listed)}: {meaning}")
    return notes
