"""The arguments of `pyomo-mersp`."""

from argparse import SUPPRESS, Action, ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from pyomo_mersp_cli import values

_DESCRIPTION = """\
Choose the sites that say most about the targets, and prove that no choice is better.
The entropy that is reported is twice the mutual information with the targets, in nats."""
_EPILOG = """\
examples:
  pyomo-mersp demo
  pyomo-mersp solve readings.csv --targets A,B --size 5 --stations stations.csv --plot map.png
  pyomo-mersp sweep readings.csv --targets A,B --sizes 1-10

exit status: 0 optimal, 2 bad input, 3 stopped early, 4 infeasible, 5 unbounded"""
_NAMES = "NAMES is a comma-separated list of ids or names, or @FILE with one on each line."


class _ShowVersion(Action):
    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version  # slower than everything else here

        print(f"pyomo-mersp {version('pyomo-mersp')}")
        parser.exit()


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="pyomo-mersp",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version", action=_ShowVersion, nargs=0, default=SUPPRESS, help="show the version"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, parts in (
        ("solve", "choose the best sites", (_problem, _size, _rules, _search, _record, _data)),
        (
            "sweep",
            "find the best entropy for each size",
            (_problem, _sizes, _rules, _search, _data),
        ),
        ("bounds", "compute upper bounds without a search", (_problem, _bounds, _data)),
        ("demo", "solve a built-in network", (_demo, _size, _rules, _search, _record)),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            usage=f"pyomo-mersp {name}{'' if name == 'demo' else ' FILE'} [options]",
            epilog=_NAMES,
            allow_abbrev=False,
        )
        for add_arguments in parts:
            add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the answer as JSON")
        command.add_argument("-q", "--quiet", action="store_true", help="no notes or progress")
    return parser


def _problem(command: ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="observations, or a covariance matrix")
    goal = command.add_mutually_exclusive_group(required=True).add_argument
    goal("--targets", action="append", metavar="NAMES", help="the places to learn about")
    goal("--mesp", action="store_true", help="no targets: maximise the sites' own entropy")
    add = command.add_argument
    add("--candidates", action="append", metavar="NAMES", help="default: all but the targets")
    add("--stations", metavar="FILE", help="ids with names, lon and lat or x and y, cost, group")


def _demo(command: ArgumentParser) -> None:
    command.add_argument(
        "--save", metavar="FOLDER", help="write sample readings.csv and stations.csv, and stop"
    )


def _size(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--size", type=values.size_range, metavar="N", help="how many sites, or a range: 3-6")
    add("--plot", metavar="PATH", help="draw a map (.png, .svg or .pdf)")


def _sizes(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--sizes", type=values.sizes, metavar="LIST", help="such as 1-8,12 (default: 1-10)")
    add("--plot", metavar="PATH", help="draw entropy against size (.png, .svg or .pdf)")


def _bounds(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--size", type=values.count, required=True, metavar="N", help="how many sites")
    add(
        "--bound",
        action="append",
        metavar="NAME",
        help="one bound, by its name in the table; repeatable (default: all that apply)",
    )


def _rules(command: ArgumentParser) -> None:
    add = command.add_argument_group("rules for the network").add_argument
    add("--include", action="append", metavar="NAMES", help="sites that must be chosen")
    add("--exclude", action="append", metavar="NAMES", help="sites that must not be chosen")
    add("--budget", type=values.amount, metavar="COST", help="the most that the sites may cost")
    add(
        "--min-distance",
        type=values.amount,
        metavar="D",
        help="between chosen sites: km for lon and lat, else the unit of x and y",
    )
    for end, word in (("min", "least"), ("max", "most")):
        add(
            f"--{end}-per-group",
            action="append",
            type=values.quota,
            metavar="[GROUP=]N",
            help=f"at {word} N sites in every group, or in the one named",
        )


def _search(command: ArgumentParser) -> None:
    add = command.add_argument_group("the search").add_argument
    add("--time-limit", type=values.amount, metavar="SECONDS", help="then give the best so far")
    add("--node-limit", type=values.count, metavar="N", help="stop after N nodes")
    add("--abs-gap", type=values.amount, metavar="GAP", help="counts as optimal (default: 1e-6)")
    add("--rel-gap", type=values.amount, metavar="GAP", help="the same, as a share (default: 0)")
    add("--threads", type=values.count, metavar="N", help="default: every core")
    add("--method", choices=("auto", "hnlp"), help="hnlp is the published algorithm")


def _record(command: ArgumentParser) -> None:
    add = command.add_argument_group("more results").add_argument
    add("--solutions", "-k", type=values.count, metavar="K", help="prove the K best networks")
    add("--checkpoint", metavar="PATH", help="save the search here, and resume from here")
    add("--tree", metavar="PATH", help="export the search tree (.graphml, .json or .dot)")
    add("--tree-limit", type=values.count, metavar="N", help="nodes to record (default: 1000)")
    add("--plot-tree", metavar="PATH", help="draw the search tree")
    add("--plot-progress", metavar="PATH", help="draw the best value and the bound over time")


def _data(command: ArgumentParser) -> None:
    add = command.add_argument_group("reading files (each is detected unless given)").add_argument
    add("--kind", choices=("covariance", "observations"), help="what FILE holds")
    add(
        "--missing",
        action="extend",
        type=values.gap_codes,
        metavar="CODES",
        help="further codes for a gap, as in --missing=-9999,M",
    )
    add("--ignore-columns", action="append", metavar="NAMES", help="columns that are no station")
    add("--header-line", type=values.count, metavar="N", help="the line of the names; 0 for none")
    add("--separator", metavar="CHAR", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of an xlsx FILE")
    add("--variable", metavar="NAME", help="the matrix in a .mat FILE")
    add("--stations-sheet", metavar="NAME", help="the sheet of an xlsx stations file")
    add("--stations-columns", type=values.headings, metavar="ROLE=HEADING", help="as in id=code")
    add("--stations-decimal", choices=(".", ","), metavar="MARK", help="default: as --decimal")

    add = command.add_argument_group("the covariance").add_argument
    add(
        "--shrinkage",
        type=values.shrinkage,
        metavar="HOW",
        help="ledoit-wolf, none, 0 to 1, or auto (default): Ledoit-Wolf if readings are too few",
    )
    add("--nugget", type=values.amount, metavar="SHARE", help="add this share of each variance")
    add("--min-coverage", type=values.amount, metavar="SHARE", help="drop below it (default: 0.5)")
    add(
        "--matern",
        type=values.amount,
        metavar="LENGTH",
        help="FILE is a stations file: use a Matern kernel with this length scale",
    )
    add("--smoothness", type=float, metavar="NU", help="of the Matern kernel (default: 1.5)")
    add("--variance", type=values.amount, metavar="V", help="of the Matern kernel (default: 1)")
