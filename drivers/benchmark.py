"""Measure speed on this machine."""

import importlib
from collections.abc import Sequence

from denseqcd.drivers._cli.destinations import BENCHMARK
from denseqcd.drivers._cli.options import Parser, output
from denseqcd.drivers._cli.output import deliver
from denseqcd.drivers._cli.program import run

# Each is a module of _benchmarks/ with `add_options(parser)` and a collective `measure(options)`.
BENCHMARKS = (
    *("hopping", "cg", "sources", "singular-values", "flow", "trajectory", "scaling"),
    *("machine", "exact", "mean-field", "effective"),
)


def main(words: Sequence[str]) -> None:
    parser = Parser(prog="denseqcd benchmark", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="|".join(BENCHMARKS))
    for name in BENCHMARKS:
        module = importlib.import_module("denseqcd.drivers._benchmarks." + name.replace("-", "_"))
        summary = (module.__doc__ or name).splitlines()[0]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_options(command)
        command.add_argument(
            "--out", type=output(BENCHMARK), metavar="TABLE", help="write the table instead of printing it"
        )
        command.set_defaults(measure=module.measure)
    options = parser.parse(words)
    deliver(options.measure(options), options.out)


if __name__ == "__main__":
    run(main)
