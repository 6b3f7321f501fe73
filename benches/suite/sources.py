"""Real data that compresses: the source code of the crates that twillfs depends on."""

import os
import shutil
import tomllib
from pathlib import Path

from processes import BenchmarkError

LOCK_FILE = Path(__file__).resolve().parents[2] / "Cargo.lock"
# A build on Linux does not unpack these, and most of their bytes are import libraries.
WINDOWS_PREFIXES = ("winapi", "windows")
SMOKE_CRATES = ("bitflags", "log")


def find_crates(*, smoke: bool) -> list[Path]:
    """The directories into which cargo has unpacked the packages of Cargo.lock."""
    registries = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo") / "registry/src"
    crates = []
    for package in tomllib.loads(LOCK_FILE.read_text())["package"]:
        name = package["name"]
        if name in SMOKE_CRATES if smoke else not name.startswith(WINDOWS_PREFIXES):
            crates += sorted(registries.glob(f"*/{name}-{package['version']}"))[:1]
    if not crates:
        raise BenchmarkError(f"{registries} has none of the crates: build twillfs to unpack them")
    return crates


def copy_tree(crates: list[Path], tree: Path) -> None:
    for crate in crates:
        shutil.copytree(crate, tree / crate.name, symlinks=True)


def files_in(tree: Path) -> list[Path]:
    return sorted(path for path in tree.rglob("*") if path.is_file())


def concatenate_text(crates: list[Path], size_bytes: int) -> memoryview:
    """Their text files one after another, starting again as often as it takes to reach the size."""
    contents = (path.read_bytes() for crate in crates for path in files_in(crate))
    text = b"".join(data for data in contents if b"\0" not in data)
    return memoryview(text * -(-size_bytes // len(text)))[:size_bytes]
