"""What is tested in the guest. To add a scenario, write a function and mark it with `@scenario`.

Scenarios share one boot for as long as they pass, so each uses names of its own, and unmounts what
it has mounted.
"""

import time
from collections.abc import Callable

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


def export(machine: Machine, directory: str, fsid: int) -> None:
    options = f"rw,sync,no_root_squash,no_subtree_check,fsid={fsid}"
    machine.run(f"systemctl start nfs-server; exportfs -o {options} 127.0.0.1:{directory}")


@scenario
def disk_removal(machine: Machine) -> None:
    """A disk is pulled from under its mounted ext4, first while idle and then under a writer."""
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


@scenario
def fstab(machine: Machine) -> None:
    """The manual's fstab lines mount the pool after a reboot, and after a power cut."""
    disks = ["boot0", "boot1", "boot2"]
    pool = Pool(machine, "boot", mount_new_disks(machine, disks))
    # Emulation can be too slow for systemd's default of 90 seconds.
    lines = [f"LABEL={d} /disks/{d} ext4 nofail,x-systemd.device-timeout=600 0 2" for d in disks]
    # With this commit interval, only the shutdown makes the unsynced files durable.
    options = ["allow_other,nofail,commit=3600", *(f"x-systemd.after=/disks/{d}" for d in disks)]
    lines.append(f"pool={':'.join(pool.backends)} {pool.mount_point} twillfs {','.join(options)}")
    machine.run("cp /etc/fstab /etc/fstab.plain")
    machine.run("printf '%s\\n' " + " ".join(f"'{line}'" for line in lines) + " >>/etc/fstab")
    machine.run("systemctl daemon-reload; systemctl start mnt-boot.mount")

    def boot_and_verify() -> None:
        machine.boot()
        machine.run("systemctl is-active mnt-boot.mount")
        pool.wait_until_healthy()
        pool.verify()

    pool.write("unsynced", sync=False)
    machine.shut_down()
    boot_and_verify()
    pool.write("synced")
    machine.cut_power()
    boot_and_verify()

    machine.run("systemctl stop mnt-boot.mount")
    pool.check()
    machine.run("mv /etc/fstab.plain /etc/fstab; systemctl daemon-reload")
    remove_disks(machine, disks)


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
    export(machine, pool.mount_point, fsid=20)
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
    # The file handle of an open file must still lead to it once the server has forgotten all.
    machine.run(f"""
        exec 3<{clients["3"]}/version-3-2000000
        exportfs -u 127.0.0.1:{pool.mount_point}
        {unmount}
        twillfs mount -o allow_other {pool.directories} {pool.mount_point} 3<&-
        exportfs -o rw,no_root_squash,no_subtree_check,fsid=20 127.0.0.1:{pool.mount_point}
        echo 3 >/proc/sys/vm/drop_caches
        cmp - {pool.mount_point}/version-3-2000000 <&3
    """)

    machine.run(f"umount {clients['3']}; exportfs -ua; {unmount}")
    pool.check()
    pool.verify_without(0)
