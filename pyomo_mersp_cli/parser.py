"""The arguments of `pyomo-mersp`."""

from argparse import SUPPRESS, Action, ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from pyomo_mersp_cli import values

_DESCRIPTION = """\
Choose the sites that say most about the targets, and prove that no choice is better.
The entropy that is reported is twice the mutual information with the targets, in nats.
With --criterion variance, the sites leave the least mean variance at the targets."""
_EPILOG = """\
examples:
  pyomo-mersp demo
  pyomo-mersp solve readings.csv --targets A,B --size 5 --stations stations.csv --plot map.png
  pyomo-mersp sweep readings.csv --targets A,B --sizes 1-10
  pyomo-mersp solve readings.csv --criterion variance --size 10 --validate
  pyomo-mersp solve stations.csv --matern 40 --criterion variance --grid 200 --size 10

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
    choosing, files = (_goal, _rules, _search), (_reading, _covariance)
    for name, purpose, parts in (
        ("solve", "choose the best sites", (_problem, _size, *choosing, _record, _check, *files)),
        ("sweep", "find the best network of each size", (_problem, _sizes, *choosing, *files)),
        ("bounds", "bound the entropy without a search", (_problem, _bounds, *files)),
        ("demo", "solve a built-in network", (_demo, _size, *choosing, _record)),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            usage=f"pyomo-mersp {name}{'' if name == 'demo' else ' FILE'} [options]",
            epilog=_NAMES,
            allow_abbrev=False,
        )
        command.set_defaults(file=None, save=None)
        for add_arguments in parts:
            add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the answer as JSON")
        command.add_argument("-q", "--quiet", action="store_true", help="no notes or progress")
    return parser


def _problem(command: ArgumentParser) -> None:
    command.add_argument(
        "file",
        nargs="+",
        metavar="FILE",
        help="readings or a grid in one or more files or a folder, or a covariance matrix",
    )
    goal = command.add_mutually_exclusive_group().add_argument
    goal("--targets", action="append", metavar="NAMES", help="the places to learn about")
    goal("--mesp", action="store_true", help="no targets: maximise the sites' own entropy")
    add = command.add_argument
    add("--candidates", action="append", metavar="NAMES", help="default: all but the targets")
    add("--stations", metavar="FILE", help="ids with name, lon, lat or x, y, cost, group, weight")


def _demo(command: ArgumentParser) -> None:
    command.add_argument(
        "--save", metavar="FOLDER", help="write sample readings.csv and stations.csv, and stop"
    )


def _size(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--size", type=values.size_range, metavar="N", help="how many sites, or a range: 3-6")
    add(
        "--max-error",
        type=values.amount,
        metavar="SD",
        help="find the cheapest network whose root mean variance is at most this",
    )
    add("--plot", metavar="PATH", help="draw a map (.png, .svg or .pdf)")


def _sizes(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--sizes", type=values.sizes, metavar="LIST", help="such as 1-8,12 (default: 1-10)")
    add("--plot", metavar="PATH", help="draw the criterion against size (.png, .svg or .pdf)")


def _goal(command: ArgumentParser) -> None:
    command.add_argument(
        "--criterion",
        choices=("entropy", "variance"),
        help="entropy (default), or the least mean variance; without --targets, at every station",
    )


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
    add(
        "--space-new-only",
        action="store_true",
        help="included sites may be closer to each other than that",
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


def _check(command: ArgumentParser) -> None:
    add = command.add_argument_group("checking the answer").add_argument
    add(
        "--validate", action="store_true", help="choose on part of the record, and predict the rest"
    )
    add("--folds", type=values.count, metavar="N", help="blocks of time to hold out (default: 5)")
    add("--resamples", type=values.count, metavar="N", help="of the bootstrap (default: 20)")


def _reading(command: ArgumentParser) -> None:
    add = command.add_argument_group("reading files (each is detected unless given)").add_argument
    add("--quantity", action="append", metavar="NAME", help="which one, where FILE has several")
    add("--average", choices=("hour", "day", "week", "month"), help="average the readings")
    add("--layout", choices=("wide", "long"), help="a column for each station, or a row a reading")
    add(
        "--columns",
        type=values.headings,
        metavar="ROLE=HEADING",
        help="of a long table, as in station=site,time=year+month,value=pm10",
    )
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--kind", choices=("covariance", "observations", "survey"), help="what FILE holds")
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
    add("--variable", metavar="NAME", help="the matrix in a .mat FILE, or a NetCDF variable")
    add("--level", type=values.level, metavar="VALUE", help="of a grid: 850, or depth=5,member=1")
    add("--stations-sheet", metavar="NAME", help="the sheet of an xlsx stations file")
    add("--stations-columns", type=values.headings, metavar="ROLE=HEADING", help="as in id=code")
    add("--stations-decimal", choices=(".", ","), metavar="MARK", help="default: as --decimal")


def _covariance(command: ArgumentParser) -> None:
    add = command.add_argument_group("the covariance, from readings").add_argument
    add(
        "--shrinkage",
        type=values.shrinkage,
        metavar="HOW",
        help="ledoit-wolf, none, 0 to 1, or auto (default): shrink if readings are few",
    )
    add("--nugget", type=values.amount, metavar="SHARE", help="add this share of each variance")
    add("--min-coverage", type=values.amount, metavar="SHARE", help="drop below it (default: 0.5)")
    add(
        "--anomalies",
        action="store_true",
        help="remove each station's seasonal cycle and trend first",
    )

    add = command.add_argument_group("the covariance, from coordinates").add_argument
    add(
        "--fit-kernel",
        action="store_true",
        help="fit a Matern kernel to the readings or to one survey; sites then need none",
    )
    add("--anisotropic", action="store_true", help="fit a length for each axis, and their angle")
    add(
        "--matern",
        type=values.amounts,
        metavar="LENGTH",
        help="FILE is stations or a grid: a Matern kernel of this length, or of several: 50,20",
    )
    add("--smoothness", type=float, metavar="NU", help="default: 1.5, or fitted")
    add("--variance", type=values.amount, metavar="V", help="of --matern (default: 1)")
    add(
        "--depth",
        action="store_true",
        help="use the stations' depth or height as a third coordinate",
    )
    add("--depth-scale", type=values.amount, metavar="LENGTH", help="of --matern along the depth")
    add("--grid", type=values.grid, metavar="N", help="targets on a grid of N by N, or as in 80x50")
    add(
        "--region",
        type=values.region,
        metavar="W,S,E,N",
        help="the grid's edges, as in --region=-10,51,-5,56 (default: around the candidates)",
    )
