"""An emulated Debian 12 machine with systemd and SocketCAN. It needs no KVM, and has no network device.

Its clock counts instructions, one each nanosecond, so a busy host makes it slower but changes none of its timings.
"""

import hashlib
import json
import os
import shlex
import shutil
import socket
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "soh-gateway"
SHARE = "/mnt/share"
PATIENCE_S = 3600


class GuestError(Exception):
    """A script failed, or the machine has stopped."""


def image() -> Path:
    """The folder of the kernel and the disk, which are built when first needed."""
    recipe = b"".join((HERE / name).read_bytes() for name in ("image.sh", "agent.py"))
    folder = CACHE / f"vm-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not (folder / "root.img").exists() or not shutil.which("qemu-system-x86_64"):
        subprocess.run([HERE / "image.sh", folder], check=True)
    return folder


class Machine:
    """Its disk and its console's log are in `folder`. It can read the host's `share` at SHARE.

    It has two CAN cards on one bus, and a cable between the serial ports ttyS1 and ttyS2.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._image = folder, image()
        self.share = folder / "share"
        self.share.mkdir(exist_ok=True)
        if not (folder / "disk.img").exists():
            subprocess.run(["cp", "--sparse=always", self._image / "root.img", folder / "disk.img"], check=True)
            for end, other in ("ab", "ba"):
                os.mkfifo(folder / f"{end}.in")
                (folder / f"{other}.out").symlink_to(f"{end}.in")

    def boot(self) -> None:
        """Returns once systemd has started everything."""
        self._socket, guest = socket.socketpair()
        options = f"""
            -nodefaults -display none -nic none -no-reboot -accel tcg -icount shift=0 -cpu Nehalem -m 1024
            -kernel {shlex.quote(str(self._image / "vmlinuz"))} -initrd {shlex.quote(str(self._image / "initrd.img"))}
            -append 'root=/dev/vda rw console=ttyS0 panic=-1 quiet systemd.show_status=1'
            -drive file=disk.img,format=raw,if=virtio -device virtio-rng-pci
            -virtfs local,path=share,mount_tag=share,security_model=none,readonly=on,multidevs=remap
            -serial file:console.log -serial pipe:a -serial pipe:b
            -object can-bus,id=can -device kvaser_pci,canbus=can -device kvaser_pci,canbus=can
            -chardev socket,id=agent,fd={guest.fileno()}
            -device virtio-serial-pci -device virtserialport,chardev=agent,name=agent
        """
        with guest:
            command = ["qemu-system-x86_64", *shlex.split(options)]
            self._qemu = subprocess.Popen(
                command, cwd=self._folder, stdin=subprocess.DEVNULL, pass_fds=[guest.fileno()]
            )
        self._socket.settimeout(PATIENCE_S)
        self._answers = self._socket.makefile("rb")
        self.run("systemctl is-system-running --wait || true")

    def run(self, script: str) -> str:
        """What a bash script prints, run as root. It stops at the first command that fails."""
        self._socket.sendall(json.dumps(script).encode() + b"\n")
        if not (line := self._answers.readline()):
            raise GuestError(f"the machine has stopped; see {self._folder / 'console.log'}")
        status, output = json.loads(line)
        if status:
            raise GuestError(f"status {status} from: {script}\n{output}")
        return str(output).strip()

    def write(self, path: str, text: str) -> None:
        """Makes a file in the guest, and its folder."""
        self.run(f"mkdir -p $(dirname {path}); printf %s {shlex.quote(text)} >{path}")

    def reboot(self) -> None:
        """An orderly one."""
        self.run("systemd-run --quiet --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot")
        self._qemu.wait(PATIENCE_S)
        self.cut_power()
        self.boot()

    def cut_power(self) -> None:
        """Ends it at once. Whatever its kernel has not written to the disk is lost."""
        self._qemu.kill()
        self._qemu.wait()
        self._answers.close()
        self._socket.close()
