"""Exact results for static quarks at strong coupling."""

from collections.abc import Sequence

from denseqcd.analytics import heavy_dense_grid, heavy_dense_landmarks
from denseqcd.drivers._cli.destinations import HEAVY_DENSE
from denseqcd.drivers._cli.options import Parser
from denseqcd.drivers._cli.physics_options import IMPROVED_ACTIONS
from denseqcd.drivers._cli.program import run
from denseqcd.drivers._cli.theory_table import add_list, add_shared_options, parameters, produce
from denseqcd.lattice.runtime.errors import InputError

_RESULTS = ("sign", "isospin_density", "quark_density", "condensate", "polyakov", "polyakov_conj")
_LANDMARKS = ("half_filling_mu", "sign_minimum_mu", "sign_minimum_isospin_density", "sign_minimum_log_sign")


def main(words: Sequence[str]) -> None:
    parser = Parser(prog="heavy_dense", description=__doc__, refused=IMPROVED_ACTIONS)
    add_shared_options(parser, HEAVY_DENSE)
    add_list(parser, "mass", "use staggered quarks with this bare mass instead of Wilson quarks")
    parser.add_argument(
        "--landmarks", action="store_true", help="find the mu of half filling and of the first minimum of the sign"
    )
    options = parser.parse(words)
    if options.mass and options.kappa:
        raise InputError("give --kappa for Wilson quarks or --mass for staggered ones, not both")
    used = ["mass" if options.mass else "kappa", "nt", "volume", *([] if options.landmarks else ["mu"])]
    values = {**parameters(options, used, "--landmarks"), "nf": options.nf}
    if options.landmarks:
        produce(options, heavy_dense_landmarks, values, _LANDMARKS, _LANDMARKS, _LANDMARKS[:2])
    else:
        produce(options, heavy_dense_grid, values, _RESULTS, _RESULTS, ("sign", "polyakov"))


if __name__ == "__main__":
    run(main)
