import subprocess
import sys

import pytest

from denseqcd.lattice import read_table
from support.programs import ROOT, execute

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_the_installed_command_runs_a_chain(tmp_path, source):
    clone, tools = tmp_path / "clone", tmp_path / "venv" / "bin"
    execute(["git", "clone", "--quiet", str(ROOT), str(clone)])
    execute([sys.executable, "-m", "venv", str(tools.parent)])
    install = [str(tools / "python"), "-m", "pip", "install", "--quiet"]
    wanted = [f"git+{clone.as_uri()}", "mpich"]  # older pips take no extra with a local git URL
    if source != "git":
        execute([*install, "build"], timeout=600)
        execute([str(tools / "python"), "-m", "build", f"--{source}", str(clone)], timeout=1800)
        wanted = ["denseqcd[mpich] @ " + next((clone / "dist").iterdir()).as_uri()]
    execute([*install, *wanted], timeout=1800)

    words = [str(tools / "denseqcd"), "hmc", "--thermalize", "1", "--trajectories", "1", "--out", "run"]
    execute([str(tools / "mpirun"), "-n", "2", *words], cwd=tmp_path)
    assert read_table(tmp_path / "run" / "history.csv")["trajectory"].tolist() == [1, 2]
    kernels = list(tools.parent.glob("lib/*/site-packages/denseqcd/**/*.so"))
    assert len(kernels) >= 4
    if sys.platform == "linux":
        assert "libmpi" not in subprocess.check_output(["ldd", *kernels], text=True)
