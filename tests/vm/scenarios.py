"""What is tested in the guest. To add a scenario, write a function and mark it with `@scenario`.

Scenarios share one boot for as long as they pass, so each uses names of its own, and unmounts what
it has mounted.
"""

import time
from collections.abc import Callable
from pathlib import Path

from machine import Failure, Machine, wait_until
from pool import Pool, expect

Scenario = Callable[[Machine], None]
SCENARIOS: dict[str, Scenario] = {}

# `status` must show a pulled disk within this time.
NOTICE_SECONDS = 10
# This is longer than the commit interval, so that the pool has nothing left to write.
IDLE_SECONDS = 15


def scenario(function: Scenario) -> Scenario:
    SCENARIOS[function.__name__] = function
    return function


def mount_new_disks(machine: Machine, disks: list[str]) -> list[str]:
    """Mounts an ext4 disk at /disks/DISK for each, and returns a backend's path on each."""
    for disk in disks:
        device = machine.plug(disk)
        # The kernel's own writes to new inode tables would find a pulled disk before twillfs does.
        machine.run(f"""
            mkfs.ext4 -q -L {disk} -N 1024 -E lazy_itable_init=0 {device}
            mount --mkdir {device} /disks/{disk}
        """)
    return [f"/disks/{disk}/pool" for disk in disks]


def remove_disks(machine: Machine, disks: list[str]) -> None:
    for disk in disks:
        machine.run(f"umount /disks/{disk}")
        machine.pull(disk)


def export(machine: Machine, directory: str, fsid: int | None = None) -> None:
    options = "rw,sync,no_root_squash,no_subtree_check" + (f",fsid={fsid}" if fsid else "")
    machine.run(f"systemctl start nfs-server; exportfs -o {options} 127.0.0.1:{directory}")


@scenario
def disk_removal(machine: Machine) -> None:
    """A disk is pulled from under its ext4, while idle and under a writer. Root gets mail."""
    disks = ["pulled0", "pulled1", "pulled2"]
    pool = Pool(machine, "pulled", mount_new_disks(machine, disks))
    pool.mount()
    pool.write("before")
    expect("failures survived", pool.status()["survives"], 1)

    def pull(index: int) -> None:
        machine.pull(disks[index])
        pulled = time.monotonic()
        wait_until("the disk is missed", lambda: pool.backend_state(index) != "online")
        seconds = time.monotonic() - pulled
        print(f"    status showed the pulled disk after {seconds:.1f} seconds")
        if seconds > NOTICE_SECONDS:
            raise Failure(f"that is more than {NOTICE_SECONDS} seconds, or this host is overloaded")

    def plug_in_again(disk: str) -> None:
        machine.run(f"until umount /disks/{disk}; do sleep 1; done", seconds=60)
        machine.run(f"mount {machine.plug(disk)} /disks/{disk}")
        pool.wait_until_healthy()
        expect("failures survived with the disk back", pool.status()["survives"], 1)

    time.sleep(IDLE_SECONDS)
    pull(1)
    expect("failures survived without the disk", pool.status()["survives"], 0)
    wait_for_mail(machine, pool.backends[1])
    pool.write("degraded")
    pool.verify()
    plug_in_again(disks[1])

    writer = f"""
        cd {pool.mount_point}
        until test -e /run/stop-writing; do dd if=before-2000000 of=busy conv=fsync; done
        touch /run/stopped-writing
    """
    machine.run(f"systemd-run --unit=writer bash -ec '{writer}'")
    machine.run(f"until test -s {pool.mount_point}/busy; do sleep 0.2; done")
    pull(2)
    machine.run(f"""
        touch /run/stop-writing
        while systemctl --quiet is-active writer; do sleep 0.5; done
        test -e /run/stopped-writing
        cmp {pool.mount_point}/{{busy,before-2000000}}
    """)
    plug_in_again(disks[2])

    pool.unmount()
    pool.check()
    pool.verify_without(0)
    remove_disks(machine, disks)


def add_to_fstab(machine: Machine, pool: Pool, disks: list[str]) -> None:
    """Uses the manual's line. With its long commit interval, the timer makes nothing durable."""
    manual = (Path(__file__).parents[2] / "docs/install.md").read_text().splitlines()
    options = next(line for line in manual if line.startswith("pool=")).split()[3].split(",")
    options = [option for option in options if not option.startswith("x-systemd.after")]
    options += ["commit=3600", *(f"x-systemd.after=/disks/{disk}" for disk in disks)]
    # Emulation can be too slow for systemd's default of 90 seconds.
    lines = [f"LABEL={d} /disks/{d} ext4 nofail,x-systemd.device-timeout=600 0 2" for d in disks]
    lines.append(f"pool={':'.join(pool.backends)} {pool.mount_point} twillfs {','.join(options)}")
    machine.run("cp /etc/fstab /etc/fstab.plain")
    machine.run("printf '%s\\n' " + " ".join(f"'{line}'" for line in lines) + " >>/etc/fstab")
    machine.run("systemctl daemon-reload")


def restore_fstab(machine: Machine) -> None:
    machine.run("mv /etc/fstab.plain /etc/fstab; systemctl daemon-reload")


def wait_for_mail(machine: Machine, about: str) -> None:
    search = f"grep -s '{about}.* lost' /var/mail/root || true"
    wait_until(f"root has mail about {about}", lambda: machine.run(search))
    machine.run("rm /var/mail/root")


@scenario
def fstab(machine: Machine) -> None:
    """A service has the pool from its first write to its last, also with a disk dead at boot."""
    disks = ["boot0", "boot1", "boot2"]
    pool = Pool(machine, "boot", mount_new_disks(machine, disks))
    add_to_fstab(machine, pool, disks)
    # It names no dependency on the pool, and starts as early and stops as late as a service can.
    machine.run(f"""
        cat >/etc/systemd/system/writer-at-boot.service <<END
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -c 'echo started >>{pool.mount_point}/log'
ExecStop=sh -c 'sleep 5; echo stopped >>{pool.mount_point}/log'
[Install]
WantedBy=multi-user.target
END
        systemctl start mnt-boot.mount
        systemctl enable --now writer-at-boot
    """)

    def boot_and_verify(lines: str) -> None:
        machine.boot()
        machine.run("systemctl is-active mnt-boot.mount writer-at-boot")
        pool.verify()
        expect(
            "what the service wrote", machine.run(f"xargs <{pool.mount_point}/log").strip(), lines
        )
        expect("hidden files", [it for it in pool.status()["warnings"] if "hides" in it], [])

    pool.write("unsynced", sync=False)
    machine.shut_down()
    boot_and_verify("started stopped started")
    pool.wait_until_healthy()

    machine.run("sed -i '/^LABEL=boot0/s/timeout=600/timeout=20/' /etc/fstab")
    pool.write("synced")
    machine.run("sync /etc/fstab")
    machine.cut_power()
    machine.plugged.remove(disks[0])
    boot_and_verify("started stopped started started")
    expect("the state with a dead disk", pool.status()["state"], "degraded")
    wait_for_mail(machine, pool.backends[0])
    pool.write("degraded")

    machine.run("systemctl disable --now writer-at-boot")
    machine.run(f"mount {machine.plug(disks[0])} /disks/{disks[0]}")
    pool.wait_until_healthy()
    machine.run("systemctl stop mnt-boot.mount")
    pool.check()
    restore_fstab(machine)
    remove_disks(machine, disks)


@scenario
def unlocking(machine: Machine) -> None:
    """A key file at boot, a password agent and a credential each unlock an encrypted pool."""
    disks = ["secret0", "secret1", "secret2"]
    machine.run("echo 'a passphrase' >/etc/pool.key")
    backends = mount_new_disks(machine, disks)
    pool = Pool(machine, "secret", backends, "--encrypt --key-file /etc/pool.key")
    add_to_fstab(machine, pool, disks)
    machine.run("sed -i '/ twillfs /s/nofail/key_file=\\/etc\\/pool.key,nofail/' /etc/fstab")
    machine.run("systemctl daemon-reload; systemctl start mnt-secret.mount")
    pool.write("unsynced", sync=False)
    machine.shut_down()
    machine.boot()
    machine.run("systemctl is-active mnt-secret.mount")
    pool.verify()

    machine.run("""
        systemctl stop mnt-secret.mount
        sed -i 's/key_file=[^,]*,//' /etc/fstab
        systemctl daemon-reload
        systemctl start --no-block mnt-secret.mount
    """)
    for answer in ("a wrong one", "a passphrase"):
        answer_password_request(machine, answer)
    machine.run("systemctl start mnt-secret.mount")
    pool.verify()
    machine.run("systemctl stop mnt-secret.mount")

    machine.run(f"""
        systemd-run --unit secret -p Type=oneshot -p RemainAfterExit=yes \\
            -p LoadCredential=twillfs-key:/etc/pool.key \\
            "$(command -v twillfs)" mount {pool.directories} {pool.mount_point}
    """)
    pool.verify()
    pool.unmount()
    machine.run("systemctl stop secret")
    restore_fstab(machine)
    remove_disks(machine, disks)


def answer_password_request(machine: Machine, answer: str) -> None:
    """Does what a password agent does for the next request, and waits until that is withdrawn."""
    machine.run(f"""
        until request=$(grep -ls twillfs /run/systemd/ask-password/ask.*); do sleep 1; done
        socket=$(sed -n 's/^Socket=//p' "$request")
        echo '{answer}' | /lib/systemd/systemd-reply-password 1 "$socket"
        while [[ -e $request ]]; do sleep 1; done
    """)


@scenario
def mount_tools(machine: Machine) -> None:
    """`sync`, `syncfs`, `umount` and a remount make the pool durable, and `mount -a` repeats."""
    disks = ["tools0", "tools1", "tools2"]
    pool = Pool(machine, "tools", mount_new_disks(machine, disks))
    add_to_fstab(machine, pool, disks)
    place = pool.mount_point
    machine.run(f"mount -a; mount -a; df -l | grep {place}")
    expect("mounts", machine.run(f"findmnt -no TARGET {place}").split(), [place])

    def kill_and_verify(pid: int) -> None:
        machine.run(f"""
            kill -KILL {pid} || true
            while test -e /proc/{pid}/fd/0; do sleep 0.2; done
            umount -l {place}; mount {place}
        """)
        pool.verify()

    # Each command runs twice, since the first could use up what makes the second work.
    for number, command in enumerate(["sync", f"sync -f {place}", f"mount -o remount,ro {place}"]):
        pid = pool.status()["pid"]
        for turn in range(2):
            machine.run(f"mount -o remount,rw {place}")
            pool.write(f"file-{number}-{turn}", sync=False)
            machine.run(command)
        kill_and_verify(pid)

    pid = pool.status()["pid"]
    machine.run(f"kill -STOP {pid}; sync & sleep 2; kill -KILL {pid}; wait", seconds=60)
    kill_and_verify(pid)

    pool.write("last", sync=False)
    machine.run(f"umount --internal-only {place}; flock --nonblock {pool.backends[0]}/lock true")
    pool.mount()
    pool.verify()
    pid = pool.status()["pid"]
    machine.run(f"""
        kill -STOP {pid}
        sync & sleep 2
        umount -f {place}; wait; kill -CONT {pid}
        while test -e /proc/{pid}/fd/0; do sleep 0.2; done
    """)
    pool.check()
    expect("loop devices", machine.run("losetup --all"), "")
    restore_fstab(machine)
    remove_disks(machine, disks)


@scenario
def suspend(machine: Machine) -> None:
    """A pool that is mounted from a login session outlives that session, and a suspend."""
    pool = Pool(machine, "suspended", [f"/srv/suspended/{index}" for index in range(3)])
    mount = f"twillfs mount -o io_timeout=5,commit=3600 {pool.directories} {pool.mount_point}"
    machine.run(f"systemd-run --unit=login --slice=user.slice --wait {mount}")
    pool.write("before", sync=False)
    # From version 256 on, systemd freezes the sessions before it suspends.
    machine.run("systemctl start user.slice; echo 1 >/sys/fs/cgroup/user.slice/cgroup.freeze")
    machine.run("sync; echo 0 >/sys/fs/cgroup/user.slice/cgroup.freeze", seconds=60)

    # This is all of a suspend but for the hardware's part: it syncs, freezes and waits.
    machine.run("""
        echo 15 >/sys/module/suspend/parameters/pm_test_delay
        echo freezer >/sys/power/pm_test
    """)
    pool.write("unsynced", sync=False)
    machine.run("echo freeze >/sys/power/state")
    pool.write("after")
    status = pool.status()
    expect("the state", status["state"], "healthy")
    expect("I/O errors", sum(backend["io_errors"] for backend in status["backends"]), 0)
    pool.verify()
    pool.unmount()
    pool.check()


@scenario
def nfs_backends(machine: Machine) -> None:
    """The backends are on NFS 3 and 4.2. One vanishes from its server, and comes back."""
    versions = ["3", "4.2", "4.2"]

    def mount_servers(client: str) -> list[str]:
        for index, version in enumerate(versions):
            source, target = f"127.0.0.1:/srv/{index}", f"/{client}/{index}"
            machine.run(f"mount --mkdir -t nfs -o vers={version},nosharecache {source} {target}")
        return [f"/{client}/{index}/pool" for index in range(len(versions))]

    for index in range(len(versions)):
        machine.run(f"mkdir -p /srv/{index}")
        export(machine, f"/srv/{index}", fsid=10 + index)
    pool = Pool(machine, "remote", mount_servers("first"))
    pool.mount()
    pool.write("before")

    # With `nosharecache`, only the server can tell these mounts of the first ones' locks.
    second = " ".join(mount_servers("second"))
    refusal = machine.run(f"mkdir -p /mnt/second; twillfs mount {second} /mnt/second 2>&1 || true")
    if "in use" not in refusal:
        raise Failure(f"a second mount was not refused as in use: {refusal}")

    machine.run("mv /srv/0/pool /srv/0/away")
    pool.write("degraded")
    wait_until("the backend is missed", lambda: pool.backend_state(0) != "online")
    pool.verify()
    machine.run("mv /srv/0/away /srv/0/pool")
    pool.wait_until_healthy()

    machine.run(f"twillfs scrub {pool.mount_point} --wait")
    pool.unmount()
    pool.check()
    pool.verify_without(1)
    machine.run("umount /first/* /second/*; exportfs -ua")


@scenario
def nfs_export(machine: Machine) -> None:
    """Clients use the pool over NFS 3 and 4.2, and their open files outlive a remount of it."""
    pool = Pool(machine, "exported", [f"/srv/exported/{index}" for index in range(3)])
    pool.mount("allow_other")
    export(machine, pool.mount_point)
    clients = {version: f"/client/{version}" for version in ["3", "4.2"]}
    for version, client in clients.items():
        machine.run(f"mount --mkdir -t nfs -o vers={version} 127.0.0.1:{pool.mount_point} {client}")
        pool.write(f"version-{version}", through=client)
        machine.run(f"""
            cd {client}
            mkdir -p tree/inner
            touch tree/inner/{{1..100}}
            ln tree/inner/1 tree/link
            mv tree/inner tree/renamed
            test $(find tree -type f | wc -l) = 101
            test tree/link -ef tree/renamed/1
            rm -r tree
        """)
    for client in clients.values():
        pool.verify(through=client)

    # The server keeps files open for a while after their last use, and for NFS 4's delegations.
    machine.run(f"umount {clients['4.2']}")
    unmount = f"until twillfs unmount {pool.mount_point}; do exportfs -f; sleep 1; done"
    # The file handle of an open file must still lead to it once the server has forgotten all, and
    # another pool has been mounted first.
    other = Pool(machine, "other", [f"/srv/other/{index}" for index in range(2)])
    machine.run(f"""
        exec 3<{clients["3"]}/version-3-2000000
        exportfs -u 127.0.0.1:{pool.mount_point}
        {unmount}
        twillfs mount {other.directories} {other.mount_point} 3<&-
        twillfs mount -o allow_other {pool.directories} {pool.mount_point} 3<&-
        exportfs -o rw,no_root_squash,no_subtree_check 127.0.0.1:{pool.mount_point}
        echo 3 >/proc/sys/vm/drop_caches
        cmp - {pool.mount_point}/version-3-2000000 <&3
    """)

    machine.run(f"umount {clients['3']}; exportfs -ua; {unmount}")
    other.unmount()
    pool.check()
    pool.verify_without(0)
