"""pgbench against a PostgreSQL server that has its data directory on the mount."""

import os
import pwd
import re
import signal
from pathlib import Path

from mounts import Mount
from processes import BenchmarkError, Word, run
from results import Pace
from workloads import CLIENTS, COSTED_OPERATIONS, Load, machine_cpu_s

INSTALLATIONS = Path("/usr/lib/postgresql")
# The server refuses to run as root. Debian's package creates this user.
USER = "postgres"


def program(name: str) -> Path:
    """Finds a program of the newest PostgreSQL that has a server installed."""
    servers = list(INSTALLATIONS.glob("*/bin/postgres"))
    if not servers:
        raise BenchmarkError(
            f"{INSTALLATIONS} has no server: install postgresql, or leave out the pgbench workload"
        )
    return max(servers, key=lambda path: float(path.parents[1].name)).with_name(name)


def pgbench(mount: Mount, load: Load) -> Pace:
    """Transactions a second, with default durability. The mount must admit other users."""
    connection = _start_server(mount)
    run(*_as_user("pgbench"), *connection, "--initialize", f"--scale={load.pgbench_scale}")
    # Otherwise the loaded tables would be written back during the measurement.
    run(*_as_user("psql"), *connection, "--no-psqlrc", "--command=CHECKPOINT")
    options = [f"--client={CLIENTS}", f"--jobs={CLIENTS}", f"--time={load.pgbench_duration_s}"]
    start_cpu_s = machine_cpu_s()
    output = run(*_as_user("pgbench"), *connection, "--no-vacuum", *options)
    cpu_s = machine_cpu_s() - start_cpu_s
    rate = re.search(r"^tps = ([\d.]+)", output, re.MULTILINE)
    count = re.search(r"actually processed: ([1-9]\d*)", output)
    if not rate or not count:
        raise BenchmarkError(f"pgbench reported no transactions:\n{output}")
    return Pace(float(rate[1]), cpu_s * COSTED_OPERATIONS / int(count[1]))


def _start_server(mount: Mount) -> list[str]:
    """Returns the options with which a client connects. The mount's cleanup stops the server."""
    data, sockets, account = mount.path / "postgres", mount.home / "sockets", _account()
    mount.home.chmod(0o711)
    # The server trusts every connection, so only its own user may reach the socket.
    for directory in (data, sockets):
        directory.mkdir(mode=0o700)
        os.chown(directory, account.pw_uid, account.pw_gid)
    # One sync of everything is much quicker than initdb's fsync of each file.
    run(*_as_user("initdb"), "--auth=trust", "--no-sync", data)
    os.sync()
    server = mount.start(*_as_user("postgres"), "-D", data, "-k", sockets, "--listen_addresses=")
    # SIGQUIT skips the last checkpoint. Unlike SIGKILL, it also ends the server's children and
    # frees its shared memory.
    mount.cleanup.callback(server.stop, signal.SIGQUIT)
    connection = [f"--host={sockets}"]
    is_ready = [*_as_user("pg_isready"), *connection]
    server.wait_until(lambda: "accepting connections" in run(*is_ready, accept=(0, 1, 2)))
    return connection


def _as_user(name: str) -> list[Word]:
    """The environment is emptied, so that no `PG` variable changes the server or the clients."""
    account = _account()
    identity = [f"--reuid={account.pw_uid}", f"--regid={account.pw_gid}", "--clear-groups"]
    return ["setpriv", *identity, "env", "--ignore-environment", "--chdir=/", program(name)]


def _account() -> pwd.struct_passwd:
    try:
        return pwd.getpwnam(USER)
    except KeyError:
        raise BenchmarkError(f"the pgbench workload needs a user named {USER}") from None
