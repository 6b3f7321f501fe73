"""Runs scenarios in a virtual machine. Start it with run.sh, which provides the image."""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import FrameType

from machine import Failure, Machine
from scenarios import SCENARIOS

TOP = Path(__file__).resolve().parents[2]
TARGET = TOP / os.environ.get("CARGO_TARGET_DIR", "target")
LOGS = TARGET / "vm"


def parse_arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:14}{run.__doc__}" for name, run in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        prog="tests/vm/run.sh",
        epilog=f"scenarios:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--image", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--binary", type=Path, help="the twillfs to test, instead of building one")
    parser.add_argument("--timeout", type=int, default=1800, help="seconds for each scenario")
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="by default, all")
    arguments = parser.parse_args()
    if unknown := set(arguments.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {min(unknown)}; --help lists them")
    if arguments.binary and not os.access(arguments.binary, os.X_OK):
        parser.error(f"{arguments.binary} is not a program")
    return arguments


def build() -> Path:
    subprocess.run(["cargo", "build", "--release", "--locked"], cwd=TOP, check=True)
    return TARGET / "release/twillfs"


def make_payload(binary: Path, scratch: Path) -> Path:
    """Returns a disk image with the files that installing `binary` puts on a system."""
    staged, payload = scratch / "staged", scratch / "payload.img"
    environment = os.environ | {"DESTDIR": str(staged)}
    subprocess.run([TOP / "packaging/install.sh", binary, "/usr"], env=environment, check=True)
    subprocess.run(["tar", "--owner=0", "--group=0", "-cf", payload, "-C", staged, "."], check=True)
    return payload


def start(machine: Machine) -> None:
    machine.boot()
    machine.run("tar -xf /dev/vdb -C / --keep-directory-symlink --no-overwrite-dir; sync")
    print(machine.run("uname -sr; systemctl --version | sed -n 1p; twillfs --version"), end="")


def run_scenario(machine: Machine, name: str, seconds: int) -> bool:
    """Says whether it passed. A failure leaves the guest's journal in the logs."""

    def give_up(_signal: int, _frame: FrameType | None) -> None:
        raise Failure(f"the scenario has taken more than {seconds} seconds")

    print(f"{name} ...")
    started = time.monotonic()
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        SCENARIOS[name](machine)
        # The brackets keep this command, which is logged too, from matching itself.
        if crashes := machine.run(r"journalctl -q | grep -E 'panicked[ ]at|BUG[:]|O[o]ps' || true"):
            raise Failure(f"something has crashed:\n{crashes}")
    except (Failure, OSError, subprocess.TimeoutExpired) as failure:
        signal.alarm(0)
        print(f"{name} FAILED: {failure}\nThe logs are in {LOGS}")
        with contextlib.suppress(Failure, OSError):
            (LOGS / f"{name}.journal").write_text(machine.run("journalctl -o short-monotonic", 60))
        return False
    signal.alarm(0)
    print(f"{name} passed in {time.monotonic() - started:.0f} seconds")
    return True


def main() -> int:
    arguments = parse_arguments()
    binary = arguments.binary or build()
    remaining = list(arguments.scenarios or SCENARIOS)
    failed: list[str] = []
    LOGS.mkdir(parents=True, exist_ok=True)
    # SIGTERM then also takes qemu and the scratch directory away.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A failure may leave the guest in any state, so the next scenario gets a new one.
    while remaining:
        with tempfile.TemporaryDirectory(prefix="twillfs-vm-") as directory:
            scratch, console = Path(directory), LOGS / f"console-{len(failed)}.log"
            console.unlink(missing_ok=True)
            machine = Machine(arguments.image, make_payload(binary, scratch), scratch, console)
            try:
                start(machine)
                while remaining:
                    if not run_scenario(machine, name := remaining.pop(0), arguments.timeout):
                        failed.append(name)
                        break
            finally:
                machine.cut_power()
    print(f"Failed: {', '.join(failed)}" if failed else "All scenarios passed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
