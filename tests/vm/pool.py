"""A pool in the guest, and files whose checksums are kept outside it."""

import json

from machine import Failure, Json, Machine, wait_until


def expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise Failure(f"{what}: expected {expected!r}, found {found!r}")


class Pool:
    """It is created on `backends` with these `options`, and its mount point is /mnt/NAME."""

    def __init__(self, machine: Machine, name: str, backends: list[str], options: str = "") -> None:
        self.machine, self.backends = machine, backends
        self.directories = " ".join(backends)
        self.mount_point = f"/mnt/{name}"
        self.checksums = ""
        machine.run(f"mkdir -p {self.mount_point}; twillfs create {options} {self.directories}")

    def mount(self, options: str = "rw") -> None:
        self.machine.run(f"twillfs mount -o {options} {self.directories} {self.mount_point}")

    def unmount(self) -> None:
        self.machine.run(f"twillfs unmount {self.mount_point}")

    def check(self) -> None:
        self.machine.run(f"twillfs check {self.directories}")

    def status(self) -> Json:
        command = f"twillfs status --json {self.mount_point} || (($? >= 3))"
        return dict(json.loads(self.machine.run(command)))

    def backend_state(self, index: int) -> str:
        states = {backend["path"]: backend["state"] for backend in self.status()["backends"]}
        return str(states[self.backends[index]])

    def wait_until_healthy(self) -> None:
        def is_healthy() -> bool:
            status = self.status()
            return status["state"] == "healthy" and not status["jobs"]

        wait_until("the pool is healthy", is_healthy)

    def write(self, name: str, *, sync: bool = True, through: str | None = None) -> None:
        """Writes a small and a large file of random bytes, by default through the mount point."""
        self.checksums += self.machine.run(f"""
            cd {through or self.mount_point}
            for size in 1000 2000000; do
                head -c $size /dev/urandom | tee {name}-$size | md5sum | sed s/-/{name}-$size/
                {f"sync {name}-$size" if sync else ""}
            done
        """)

    def verify(self, through: str | None = None) -> None:
        """Reads all that was written, past the kernel's caches."""
        self.machine.run(f"""
            echo 3 >/proc/sys/vm/drop_caches
            cd {through or self.mount_point}
            md5sum --check --strict --quiet <<<'{self.checksums.strip()}'
        """)

    def verify_without(self, index: int) -> None:
        """Reads all that was written from a cold mount that lacks one backend."""
        backend = self.backends[index]
        self.machine.run(f"mv {backend} {backend}.away")
        self.mount("ro")
        self.verify()
        self.unmount()
        self.machine.run(f"mv {backend}.away {backend}")
