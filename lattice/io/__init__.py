"""Files: tables, gauge fields and crash-safe writing. Internal; the public names are in `lattice`."""
