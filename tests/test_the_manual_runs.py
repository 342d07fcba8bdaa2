"""The commands and code of the general pages, with small lattices and short chains. The others have own tests."""

import importlib
import re
import runpy
import shlex
from pathlib import Path

import pytest

from denseqcd.drivers import hmc
from support.programs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {"--lattice": "2x2x2x2", "--kappa": "0.1", "--thermalize": "1", "--trajectories": "4", "--measure-every": "2"}
ROUGH = {"--lattice": "4x4x4x8", "--start": "hot", "--save-every": "1"}  # so that the flow reaches t0

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text())


def shrunk(program, words):
    if program == "benchmark":
        words = [re.sub(r"[48]x[48]x[48]x[48]", "2x2x2x2", word) for word in words]
        return [
            *words,
            *(["--thermalize", "1", "--trajectories", "1"] if "trajectory" in words else ["--seconds", "0.01"]),
        ]
    options = dict(zip(words[::2], words[1::2], strict=False))
    if ":" in options.get("--mu", ""):
        options["--mu"] = "0.2,2"
    elif program not in ("hmc", "scan"):
        return words
    if program in ("hmc", "scan"):
        resumed = Path(options.get("--out", "nowhere")).exists()
        options |= {"--trajectories": "5"} if resumed else SMALL
        options |= ROUGH if options.get("--out") == "runs/cold" else {}
    return [word for option in options.items() for word in option]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/hmc.md", "docs/performance.md"])
def test_the_commands_run_and_write_what_they_name(page):
    commands = re.findall(r"(?m)denseqcd (\w+)(.*)$", "".join(blocks(page, "sh")))
    assert commands
    for program, line in commands:
        words = shlex.split(line, comments=True)
        assert not importlib.import_module(f"denseqcd.drivers.{program}").main(shrunk(program, words))
    for name in re.findall(r"(?:--out |--plot |`(?=runs/\w))([\w/.-]+)", (ROOT / page).read_text()):
        assert Path(name).exists()


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/extending.md", "docs/scan.md"])
def test_the_code_runs(page, capsys):
    names = {}
    for code in blocks(page, "python"):
        exec(code.replace("4x4x4x4", "2x2x2x2").replace("mu=1.3", "mu=0.3"), names)
    assert re.search(r"0\.\d{3}", capsys.readouterr().out)


def test_the_example_of_a_chain_finds_the_large_polyakov_loop_of_half_filling():
    names = runpy.run_path(str(ROOT / "examples" / "isospin_chain.py"))
    assert names["history"]["polyakov_re"][names["production"]].mean() == pytest.approx(1.56, abs=0.1)


def test_every_option_and_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "hmc.md").read_text()
    assert [name for name in hmc._parser().option_names() if f"`{name}`" not in page] == ["-h", "--help"]
    page = (ROOT / "docs" / "python.md").read_text()
    for package in ("lattice", "solvers", "analytics"):
        assert all(f"`{name}`" in page for name in importlib.import_module(f"denseqcd.{package}").__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
