"""The commands of docs/cluster.md and docs/run-folder.md, on a smaller lattice where they would run for long."""

import re
import shlex
import signal
from pathlib import Path

from denseqcd.drivers import hmc
from support.programs import ROOT
from support.runs import rows


def examples(page, language):
    text = "".join(re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text()))
    return text.replace("4x4x4x4", "2x2x2x2")


def commands(page):
    return [shlex.split(line.removeprefix("denseqcd hmc")) for line in examples(page, "sh").splitlines()]


def test_the_cluster_page(monkeypatch, capsys):
    plan, long = commands("cluster.md")
    assert hmc.main(plan) == 0
    assert re.findall(r"# (\d+) ranks: rank grid", capsys.readouterr().out) == ["128", "256"]
    monkeypatch.setattr(hmc, "log_trajectory", lambda *_: signal.raise_signal(signal.SIGUSR1))
    assert hmc.main(long) == 75


def test_the_page_of_the_run_folder(capsys):
    first, *others = commands("run-folder.md")
    for words in ([*first, "--kappa", "0", "--steps", "3", "--thermalize", "2"], *others):
        assert hmc.main(words) == 0
    assert [len(rows(Path("runs", name, "history.csv"))) for name in ("first", "replica")] == [52, 52]
    exec(examples("run-folder.md", "python"), {})
    assert re.fullmatch(r"True 0\.\d+ \[( *\S+){4} *\]", capsys.readouterr().out.splitlines()[-1])
    page = (ROOT / "docs" / "run-folder.md").read_text()
    assert all(f"`{path.name}" in page for path in Path("runs", "script").iterdir())
