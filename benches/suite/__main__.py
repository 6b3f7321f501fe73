"""Benchmarks of mounted filesystems. Start them with benches/run.sh."""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable
from itertools import product
from pathlib import Path

import chart
import compare
import encoding
import endurance
import postgres
import scale
import snapshots
import sources
import tables
from mounts import Setup
from processes import INTERRUPTS, BenchmarkError, run
from results import Hardware, Results
from rotation import rotated
from spinning import groups as spinning
from workloads import GIB

TARGET = Path(__file__).resolve().parents[2] / "target"
EXIT_INTERRUPTED = 130
MODEL_MEMORY_GIB = 8


def main() -> int:
    arguments = _parser().parse_args()
    INTERRUPTS.install()
    try:
        if arguments.command == "report":
            _report(arguments.results, arguments.chart)
        elif arguments.command == "endurance":
            endurance.endure(_setup(arguments), arguments.files, arguments.minutes, arguments.keep)
        else:
            _measure(arguments)
    except (BenchmarkError, OSError, subprocess.TimeoutExpired) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="benches/run.sh", allow_abbrev=False)
    parser.set_defaults(empty_fuse=None, model=None, released_binary=None, one_core=False)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    comparing = command("compare", "Measure twillfs and its peers in turns, on the same disk.")
    _add_systems(comparing, compare.SYSTEMS, list(compare.SYSTEMS))
    _add_names(comparing, "--workloads", compare.WORKLOADS)
    _add_run_options(comparing, "compare", rounds=5)
    comparing.add_argument(
        "--empty-fuse",
        type=Path,
        metavar="PATH",
        help="the filesystem that stores nothing (default: examples/empty-fuse beside the binary)",
    )
    comparing.add_argument(
        "--one-core",
        action="store_true",
        help="run the clients and every daemon on one core (kernel threads may still use others)",
    )

    scaling = command("scale", "Measure twillfs at a million files and at 20 GiB.")
    _add_names(scaling, "--workloads", scale.WORKLOADS)
    _add_run_options(scaling, "scale", rounds=1)
    scaling.set_defaults(systems=["twillfs"])

    keeping = command("snapshots", "Measure what snapshots cost, in twillfs and in btrfs.")
    _add_names(keeping, "--systems", snapshots.SYSTEMS)
    _add_names(keeping, "--workloads", snapshots.WORKLOADS)
    _add_run_options(keeping, "snapshots", rounds=1)

    modelling = command("spinning", "Measure twillfs and btrfs on a model of spinning disks.")
    modelling.epilog = "The workload `upgrade` runs only with --released-binary, to write its pool."
    _add_systems(modelling, spinning.SYSTEMS, spinning.USUAL_SYSTEMS)
    _add_names(modelling, "--workloads", spinning.GROUPS, spinning.USUAL_GROUPS)
    _add_run_options(modelling, "spinning", rounds=1, scratch="for the mount points")
    _add_model_option(modelling)

    encoded = command("encoding", "Measure what compression and encryption cost and save.")
    encoded.epilog = (
        "The workloads `tree` and `text` run on the model of spinning disks, with the sources of "
        "the crates that cargo has unpacked. The others write incompressible data to --scratch."
    )
    _add_names(encoded, "--systems", encoding.SYSTEMS)
    _add_names(encoded, "--workloads", encoding.WORKLOADS)
    _add_run_options(encoded, "encoding", rounds=4)
    _add_model_option(encoded)

    enduring = command("endurance", "Load a large pool on spinning disks, and then check it.")
    add = enduring.add_argument
    add("--files", type=int, default=2_000_000, metavar="N", help="(default: %(default)s)")
    add("--minutes", type=float, default=20, metavar="N", help="(default: %(default)s)")
    add(
        "--keep",
        type=Path,
        default=TARGET / "endurance",
        metavar="DIR",
        help="where the filled pool is kept for later runs (default: target/endurance)",
    )
    _add_setup_options(enduring, scratch="for the pool while it is filled")
    _add_model_option(enduring)

    reporting = command("report", "Print saved results as Markdown.")
    reporting.add_argument(
        "results", type=Path, nargs="+", help="files saved by the other commands"
    )
    reporting.add_argument("--chart", type=Path, metavar="SVG", help="also draw the comparison")
    return parser


def _add_names(
    parser: argparse.ArgumentParser,
    option: str,
    names: Iterable[str],
    usual: list[str] | None = None,
) -> None:
    known = list(names)
    usual = usual or known

    def parse(text: str) -> list[str]:
        chosen = list(dict.fromkeys(text.split(",")))
        if unknown := [name for name in chosen if name not in known]:
            raise argparse.ArgumentTypeError(f"no {unknown[0]!r}: choose from {', '.join(known)}")
        return chosen

    others = ", ".join(name for name in known if name not in usual)
    summary = f"any of {', '.join(known)} (default: {f'all but {others}' if others else 'all'})"
    parser.add_argument(option, type=parse, default=usual, metavar="NAME,...", help=summary)


def _add_systems(parser: argparse.ArgumentParser, names: Iterable[str], usual: list[str]) -> None:
    """Adds --systems, whose default `_systems` works out, and --released-binary."""
    _add_names(parser, "--systems", names, usual)
    parser.set_defaults(systems=None, usual_systems=usual)
    parser.add_argument(
        "--released-binary",
        type=Path,
        metavar="PATH",
        help="an earlier twillfs to measure as the system `released`, which is otherwise left out",
    )


def _add_run_options(
    parser: argparse.ArgumentParser,
    command: str,
    rounds: int,
    scratch: str = "on the disk to measure",
) -> None:
    add = parser.add_argument
    add("--rounds", type=int, default=rounds, metavar="N", help="(default: %(default)s)")
    _add_setup_options(parser, scratch)
    add(
        "--output",
        type=Path,
        default=TARGET / f"{command}.json",
        metavar="JSON",
        help=f"where to save the results (default: target/{command}.json)",
    )
    add("--smoke", action="store_true", help="use tiny sizes, only to see that everything runs")


def _add_model_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        type=Path,
        metavar="PATH",
        help="the model of the disks (default: examples/spindles beside the binary)",
    )


def _add_setup_options(parser: argparse.ArgumentParser, scratch: str) -> None:
    add = parser.add_argument
    add(
        "--binary",
        type=Path,
        default=TARGET / "release/twillfs",
        metavar="PATH",
        help="the twillfs to measure (default: a release build of this checkout)",
    )
    add(
        "--create-options",
        type=shlex.split,
        default=[],
        metavar="OPTIONS",
        help="for `twillfs create`, as in --create-options='--code short' (default: none)",
    )
    add(
        "--scratch",
        type=Path,
        default=Path("/var/tmp"),
        metavar="DIR",
        help=f"a directory {scratch} (default: %(default)s)",
    )


def _setup(arguments: argparse.Namespace) -> Setup:
    binary = arguments.binary.absolute()
    empty_fuse = (arguments.empty_fuse or binary.parent / "examples/empty-fuse").absolute()
    model = (arguments.model or binary.parent / "examples/spindles").absolute()
    released = arguments.released_binary and arguments.released_binary.absolute()
    scratch = arguments.scratch.resolve()
    return Setup(scratch, binary, empty_fuse, arguments.create_options, model, released)


def _systems(arguments: argparse.Namespace) -> list[str]:
    if arguments.systems:
        return list(arguments.systems)
    return [
        name for name in arguments.usual_systems if name != "released" or arguments.released_binary
    ]


def _measure(arguments: argparse.Namespace) -> None:
    setup = _setup(arguments)
    arguments.systems = _systems(arguments)
    _check(arguments, setup)
    hardware = Hardware.probe(setup.scratch)
    _check_room(arguments, setup, hardware)
    versions = _versions(arguments, setup)
    results = Results(arguments.command, arguments.smoke, setup.create_options, hardware, versions)
    if arguments.one_core:
        # Every process that the suite starts inherits this affinity.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        results.one_core = True
    try:
        systems, chosen = arguments.systems, arguments.workloads
        for index in range(arguments.rounds):
            print(f"round {index + 1} of {arguments.rounds}", file=sys.stderr)
            if arguments.command == "compare":
                compare.measure_round(results, setup, systems, chosen, index)
            elif arguments.command == "spinning":
                spinning.measure_round(results, setup, systems, chosen, index)
            elif arguments.command == "encoding":
                encoding.measure_round(results, setup, systems, chosen, index)
            elif arguments.command == "snapshots":
                for name, system in product(chosen, rotated(systems, index)):
                    snapshots.WORKLOADS[name](results, setup, system)
            else:
                for name in chosen:
                    scale.WORKLOADS[name](results, setup)
    finally:
        if results.samples:
            results.save(arguments.output)
            print(f"saved in {arguments.output}\n", file=sys.stderr)
    print(tables.markdown(results))


def _check(arguments: argparse.Namespace, setup: Setup) -> None:
    """Refuses now what would otherwise fail minutes into a run."""
    if os.geteuid() != 0:
        raise BenchmarkError("mounting and dropping caches need root: use benches/run.sh")
    if arguments.rounds < 1:
        raise BenchmarkError("--rounds must be at least 1")
    if "released" in arguments.systems and not setup.released_binary:
        raise BenchmarkError("the system `released` needs --released-binary")
    programs = {"twillfs": setup.binary, "empty-fuse": setup.empty_fuse}
    needed = [program for system, program in programs.items() if system in arguments.systems]
    if _uses_model(arguments):
        needed.append(setup.model)
    if arguments.command == "encoding":
        needed.append(setup.binary)
        if _uses_model(arguments):
            sources.find_crates(smoke=arguments.smoke)
    for program in needed:
        if not program.is_file():
            raise BenchmarkError(f"{program} is missing: `cargo build --bins --examples` makes it")
    if setup.released_binary and not setup.released_binary.is_file():
        raise BenchmarkError(f"{setup.released_binary} is missing: see --released-binary")


def _uses_model(arguments: argparse.Namespace) -> bool:
    if arguments.command == "encoding":
        return any(name in encoding.SPINNING_WORKLOADS for name in arguments.workloads)
    return bool(arguments.command == "spinning")


def _check_room(arguments: argparse.Namespace, setup: Setup, hardware: Hardware) -> None:
    is_memory_short = hardware.memory_bytes < MODEL_MEMORY_GIB * GIB
    if _uses_model(arguments) and not arguments.smoke and is_memory_short:
        raise BenchmarkError(f"the modelled disks need {MODEL_MEMORY_GIB} GiB of memory")
    if arguments.command == "spinning":
        return
    if hardware.filesystem == "tmpfs":
        raise BenchmarkError(f"{setup.scratch} is in memory: name a disk with --scratch")
    needed_gib = 1 if arguments.smoke else 45 if "data" in arguments.workloads else 8
    if shutil.disk_usage(setup.scratch).free < needed_gib * GIB:
        raise BenchmarkError(f"{setup.scratch} needs {needed_gib} GiB free: see --scratch")


def _versions(arguments: argparse.Namespace, setup: Setup) -> dict[str, str]:
    """btrfs is part of the kernel, and zfs-fuse does not tell."""
    programs = {
        "twillfs": setup.binary,
        "gluster": Path("glusterfs"),
        "gocryptfs": Path("gocryptfs"),
    }
    chosen = {name: path for name, path in programs.items() if name in arguments.systems}
    if setup.released_binary:
        chosen["released twillfs"] = setup.released_binary
    if arguments.command != "spinning":
        chosen["fio"] = Path("fio")
    if "pgbench" in arguments.workloads and set(arguments.systems) & set(compare.PGBENCH_SYSTEMS):
        chosen["PostgreSQL"] = postgres.program("postgres")
    versions = {}
    for name, program in chosen.items():
        number = re.search(r"\d+(\.\d+)+", run(program, "--version"))
        versions[name] = number[0] if number else "of unknown version"
    return versions


def _report(paths: list[Path], chart_path: Path | None) -> None:
    saved = [Results.load(path) for path in paths]
    if chart_path:
        comparisons = [results for results in saved if results.command in chart.COMMANDS]
        if len(comparisons) != 1:
            raise BenchmarkError(
                "--chart draws one comparison: name one file of compare or spinning"
            )
        chart_path.write_text(chart.svg(comparisons[0]))
    print("\n\n".join(map(tables.markdown, saved)))


if __name__ == "__main__":
    sys.exit(main())
