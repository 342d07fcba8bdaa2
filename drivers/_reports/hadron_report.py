"""What `hadrons` prints."""

import math

from ...analytics.hadrons.plots import caption
from ...analytics.hadrons.spectrum import MASSES
from ...analytics.statistics.error_text import with_error
from ...lattice.io.hadron_tables import OF_EACH_TIME
from ...lattice.io.tables import Table, format_table, table_from_rows
from .._cli.output import say


def show_correlators(table: Table) -> None:
    """With just those labels that change from row to row."""
    main = [name for name in OF_EACH_TIME if not name.startswith(("axial", "partner"))]
    labels = [name for name in ("file", "run", "trajectory", "mu") if len(set(table.get(name, ()))) > 1]
    say(format_table({name: table[name] for name in (*labels, *main)}))


def show_masses(table: Table) -> None:
    for cells in zip(*(values.tolist() for values in table.values()), strict=True):
        row = dict(zip(table, cells, strict=True))
        lines = [
            {
                "in lattice units": name,
                "value": with_error(row[name], row[f"{name}_err"]) + (" " if row[f"{name}_flag"] == "ok" else "*"),
                "window": "-" if math.isnan(first) else f"{first:g} to {row[f'{name}_last']:g}",
                "p": "-" if math.isnan(p) else f"{p:.2f}",
                "flag": row[f"{name}_flag"],
            }
            for name in MASSES
            for first, p in [(row[f"{name}_first"], row[f"{name}_p"])]
        ]
        say(f"# {caption(row)} ({row['fields']} field{'s' * (row['fields'] > 1)})")
        say(format_table(table_from_rows(lines)))
    say("# pcac_mass is bare, and has no c_A term")
