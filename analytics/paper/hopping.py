"""The figures of section 3.6 of arXiv:1509.00087: the mean field with spatial hops, beside simulations."""

from collections.abc import Sequence

from ...lattice.io.tables import Table
from .cold import COLD, cold_mu
from .content import Curves, Panel, Trace
from .presets import BETA, REFERENCE
from .sources import Sources, mean_field
from .static_quarks import loops, sign_panels

# The paper raises β in the effective theory to this, to make up for the gauge interactions that it lacks.
MATCHED_BETA = 6.035
_ORDERS = {"full": (r"$\kappa^2 a^{n_t}$", "--"), "kappa2": (r"$\kappa^2$", ":"), "static": ("static", "-.")}


def quenched_loop(sources: Sources) -> Sequence[Panel]:
    mu, data = sources.axis(0, 2.4, 120), Trace(sources.of(REFERENCE)[0].table, "polyakov_isospin", "QCD, β = 5")

    def theory(beta: float) -> list[Trace]:
        return [
            Trace(mean_field(mu, order, beta=beta), "polyakov_isospin", label, n, line)
            for n, (order, (label, line)) in enumerate(_ORDERS.items(), 1)
        ]

    return [Curves([data, *theory(beta)], title=f"mean field at β = {beta:g}") for beta in (BETA, MATCHED_BETA)]


def loops_with_phase(sources: Sources) -> Sequence[Panel]:
    mu, data = sources.axis(0, 2.4, 120), loops(sources.of(REFERENCE)[0].table, "QCD")
    return [
        Curves([*data, *loops(mean_field(mu, order), *_ORDERS[order])], title=f"mean field: {_ORDERS[order][0]}")
        for order in ("full", "static")
    ]


def sign(sources: Sources) -> Sequence[Panel]:
    mu, data = sources.axis(0, 2.4, 240), Trace(sources.of(REFERENCE)[0].table, "sign", "QCD, 4⁴, β = 5")
    by_beta = {f"β = {beta}": mean_field(mu, "full", beta=beta) for beta in (0, 5, 7)}
    by_extent = {f"$n_t$ = {nt}": mean_field(mu, "full", nt=nt) for nt in (2, 3)} | {"$n_t$ = 4": by_beta["β = 5"]}
    return sign_panels([("$n_t$ = 4", by_beta), ("β = 5", by_extent)], [data])


def _with_baryon_mu(table: Table) -> Table:
    return table | {"mu_baryon": 3 * table["mu"]}


def cold_loops(sources: Sources) -> Sequence[Panel]:
    mu, volume = cold_mu(2 * len(sources.axis(0, 1, 60))), sources.preset.effective_size**3
    full, plain = (
        loops(_with_baryon_mu(mean_field(mu, order, **COLD, volume=volume)), *_ORDERS[order])
        for order in ("full", "kappa2")
    )
    data = loops(_with_baryon_mu(sources.effective), "simulation", line="")
    return [
        Curves([*data, *full], "mu_baryon", "mean field and our simulation of the effective theory"),
        Curves([*full, *plain], "mu_baryon", "mean field at two orders"),
    ]
