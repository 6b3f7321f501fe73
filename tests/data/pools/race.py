"""The workload of make-raced.sh: one thread writes while others read attributes.

File `D/N` holds its own path, padded on the left with spaces to 9000 bytes. Its attribute `user.a`
holds the same path, padded to 60000 bytes in directory 0 and to 1000 bytes in the others. Reading
the large attributes keeps redb's cache full.
"""

import contextlib
import os
import random
import sys
import threading
from pathlib import Path

DIRECTORIES = 12
FILES_PER_DIRECTORY = 40
NAMES = [f"{d}/{n}" for d in range(DIRECTORIES) for n in range(FILES_PER_DIRECTORY)]
READERS = 4


def contents(name: str) -> tuple[bytes, bytes]:
    """The data and the attribute of a file."""
    return name.encode().rjust(9000), name.encode().rjust(60000 if name[:2] == "0/" else 1000)


def create(mount: Path, names: list[str]) -> None:
    # The race may end the daemon at any moment.
    with contextlib.suppress(OSError):
        for name in names:
            data, attribute = contents(name)
            (mount / name).parent.mkdir(exist_ok=True)
            (mount / name).write_bytes(data)
            os.setxattr(mount / name, "user.a", attribute)


def read(mount: Path, names: list[str], done: threading.Event) -> None:
    with contextlib.suppress(OSError):
        while not done.is_set():
            os.getxattr(mount / random.choice(names), "user.a")


def race(mount: Path) -> None:
    large, small = NAMES[:FILES_PER_DIRECTORY], NAMES[FILES_PER_DIRECTORY:]
    create(mount, large)
    done = threading.Event()
    for _ in range(READERS):
        threading.Thread(target=read, args=(mount, large, done)).start()
    create(mount, small)
    done.set()


def condition(mount: Path, name: str) -> str:
    """`unfinished` is a file without its data or attribute, which were lost or never written."""
    try:
        data = (mount / name).read_bytes()
        has_attribute = "user.a" in os.listxattr(mount / name)
        attribute = os.getxattr(mount / name, "user.a") if has_attribute else b""
    except FileNotFoundError:
        return "absent"
    except OSError:
        return "unreadable"
    return "whole" if (data, attribute) == contents(name) else "unfinished"


def main() -> None:
    command, mount = sys.argv[1], Path(sys.argv[2])
    if command == "list":
        for name in NAMES:
            print(condition(mount, name), name)
    else:
        race(mount)


if __name__ == "__main__":
    main()
