"""Clover quarks, stout links and rectangles in the programs that measure and analyse."""

import pytest

from denseqcd.drivers import effective, heavy_dense, mean_field, reproduce
from denseqcd.lattice import InputError


@pytest.mark.parametrize("program", [effective, heavy_dense, mean_field, reproduce])
@pytest.mark.parametrize("option", ["--csw=1", "--stout-steps 1", "--stout-rho 0.1", "--gauge-action iwasaki"])
def test_the_programs_of_the_paper_say_why_they_refuse(program, option):
    with pytest.raises(InputError, match=r"does not apply: .* plain Wilson quarks"):
        program.main(option.split())
