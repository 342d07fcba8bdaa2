import os

import pytest
from hypothesis import settings

from support.programs import MPI_ENVIRONMENT

os.environ.update(MPI_ENVIRONMENT)
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    """The programs look into ./runs by default, and the checkout may hold a user's chains there."""
    monkeypatch.chdir(tmp_path)
