"""The virtual machine: qemu's monitor for its disks, and the guest agent for its commands.

It has one emulated processor and no network device. All that it writes goes to a scratch directory.
"""

import base64
import contextlib
import json
import random
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Json = dict[str, Any]

BOOT_SECONDS = 900
COMMAND_SECONDS = 600
DISK_BYTES = 256 << 20
GUEST_PATH = "/usr/sbin:/usr/bin"
KERNEL_OPTIONS = [
    "root=/dev/vda rw console=ttyS0 panic=-1",
    # These save much time under emulation, which can be too slow for systemd's usual timeouts.
    "loglevel=4 mitigations=off cryptomgr.notests audit=0",
    "systemd.mask=serial-getty@ttyS0.service systemd.mask=systemd-binfmt.service",
    "systemd.default_timeout_start_sec=900",
]


class Failure(Exception):
    """The guest did not do what a scenario expects."""


def wait_until(what: str, condition: Callable[[], object], seconds: float = 300) -> None:
    started = time.monotonic()
    while True:
        # Only a poll that began after the deadline can show that the deadline was missed.
        waited = time.monotonic() - started
        if condition():
            return
        if waited > seconds:
            raise Failure(f"waited {seconds} seconds in vain until {what}")
        # Each poll takes time from the guest's only processor.
        time.sleep(min(0.2 + waited / 8, 3))


class Channel:
    """A socket that takes one JSON command a line, as the monitor and the guest agent do."""

    def __init__(self, path: Path) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.received = b""
        wait_until(f"qemu listens at {path}", lambda: self.socket.connect_ex(str(path)) == 0, 60)

    def call(self, command: str, arguments: Json, seconds: float = 120) -> Json:
        """Skips events, and late answers to earlier commands."""
        request = {"execute": command, "arguments": arguments, "id": random.getrandbits(48)}
        self.socket.settimeout(seconds)
        self.socket.sendall(json.dumps(request).encode() + b"\n")
        while (answer := self.next_message()).get("id") != request["id"]:
            pass
        if "error" in answer:
            raise Failure(f"{command} failed: {answer['error']['desc']}")
        return dict(answer["return"])

    def next_message(self) -> Json:
        while b"\n" not in self.received:
            if not (more := self.socket.recv(1 << 16)):
                raise Failure("qemu has exited")
            self.received += more
        line, self.received = self.received.split(b"\n", 1)
        return dict(json.loads(line))


class Machine:
    """A guest whose root is a fresh overlay on `image`. It sees `payload` as /dev/vdb."""

    def __init__(self, image: Path, payload: Path, scratch: Path, console: Path) -> None:
        self.image, self.payload, self.scratch, self.console = image, payload, scratch, console
        self.plugged: set[str] = set()
        self.qemu: subprocess.Popen[bytes] | None = None
        overlay = ["-f", "qcow2", "-F", "raw", "-b", str(image / "root.img"), "root.qcow2"]
        subprocess.run(["qemu-img", "create", "-q", *overlay], cwd=scratch, check=True)

    def boot(self) -> None:
        """Starts the guest with the disks that are plugged in, and waits until it has booted."""
        # `cache=unsafe` only spares the host's disk: the guest's flushed writes outlive qemu.
        options = [
            ("-machine", "q35,accel=tcg"),
            ("-smp", "1"),
            ("-m", "1G"),
            ("-display", "none"),
            ("-nic", "none"),
            ("-kernel", str(self.image / "vmlinuz")),
            ("-initrd", str(self.image / "initrd.img")),
            ("-append", " ".join(KERNEL_OPTIONS)),
            ("-chardev", f"file,id=console,path={self.console},append=on"),
            ("-serial", "chardev:console"),
            ("-qmp", "unix:monitor,server=on,wait=off"),
            ("-chardev", "socket,id=agent,path=agent,server=on,wait=off"),
            ("-device", "virtio-serial"),
            ("-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0"),
            ("-device", "virtio-rng"),
            ("-device", "virtio-scsi"),
            ("-drive", "file=root.qcow2,if=virtio,cache=unsafe"),
            ("-drive", f"file={self.payload},if=virtio,format=raw,readonly=on"),
        ]
        arguments = [word for option in options for word in option]
        command = ["qemu-system-x86_64", "-nodefaults", "-no-reboot", "-S", *arguments]
        self.qemu = subprocess.Popen(command, cwd=self.scratch, stdin=subprocess.DEVNULL)
        self.monitor, self.agent = (Channel(self.scratch / name) for name in ("monitor", "agent"))
        self.monitor.call("qmp_capabilities", {})
        for disk in sorted(self.plugged):
            self.attach(disk)
        self.monitor.call("cont", {})
        wait_until("the guest agent answers", self.agent_answers, BOOT_SECONDS)
        self.run("systemctl is-system-running --wait || true", BOOT_SECONDS)

    def agent_answers(self) -> bool:
        with contextlib.suppress(TimeoutError):
            self.agent.call("guest-ping", {}, seconds=5)
            return True
        return False

    def shut_down(self) -> None:
        """Has systemd stop everything in its own order."""
        assert self.qemu
        self.run("systemd-run --quiet --on-active=2 --timer-property=AccuracySec=1 poweroff")
        self.qemu.wait(BOOT_SECONDS)

    def cut_power(self) -> None:
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()

    def run(self, script: str, seconds: float = COMMAND_SECONDS) -> str:
        """Runs a Bash script as root, which stops at its first failure, and returns its output."""
        bash = ["-e", "-o", "pipefail", "-c", f"export PATH={GUEST_PATH}\n{script}"]
        request = {"path": "/bin/bash", "arg": bash, "capture-output": True}
        pid = self.agent.call("guest-exec", request)["pid"]
        ending: Json = {}

        def has_ended() -> bool:
            ending.update(self.agent.call("guest-exec-status", {"pid": pid}))
            return bool(ending["exited"])

        wait_until(f"this has ended: {script}", has_ended, seconds)
        output, errors = (
            base64.b64decode(ending.get(stream, "")).decode(errors="replace")
            for stream in ("out-data", "err-data")
        )
        if ending.get("exitcode") != 0:
            how = ending.get("exitcode") or f"signal {ending['signal']}"
            raise Failure(f"this ended with {how}: {script}\n{output}{errors}")
        return output

    def plug(self, disk: str) -> str:
        """Connects a SCSI disk, which is blank at first, and returns its path in the guest."""
        with (self.scratch / f"{disk}.img").open("ab") as file:
            file.truncate(DISK_BYTES)
        self.attach(disk)
        self.plugged.add(disk)
        device = f"/dev/disk/by-id/scsi-0QEMU_QEMU_HARDDISK_{disk}"
        self.run(f"until test -b {device}; do sleep 0.5; done")
        return device

    def attach(self, disk: str) -> None:
        # A disk that was pulled leaves its node behind, so each connection has a new one.
        node = f"node-{random.getrandbits(32)}"
        file = {"driver": "file", "filename": f"{disk}.img", "locking": "off"}
        file_node = file | {"node-name": node, "cache": {"no-flush": True}}
        self.monitor.call("blockdev-add", file_node)
        device = {"driver": "scsi-hd", "id": disk, "drive": node, "serial": disk, "device_id": disk}
        self.monitor.call("device_add", device)

    def pull(self, disk: str) -> None:
        """Disconnects a disk without asking the guest, as when its cable comes out."""
        self.monitor.call("device_del", {"id": disk})
        self.plugged.remove(disk)
