"""The state directory: what is in it, and the lock that makes one process its writer."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from soh_gateway.api.errors import GatewayError, InputError

DATABASE = "gateway.db"
BACKUPS = ("backup-1.db", "backup-2.db")  # newest first
SOCKET = "control.sock"
FORMAT = 3  # the database's `user_version`: the number of migrations applied


class StateInUseError(GatewayError):
    """Another process has the lock."""


@contextmanager
def locked(state_dir: Path, patience_s: float = 0) -> Iterator[None]:
    """Holds the directory's lock, which the kernel frees however the process ends."""
    try:
        state_dir.mkdir(mode=0o750, parents=True, exist_ok=True)
        descriptor = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{state_dir}: a file is in the way of the state directory. Name a folder") from None
    except OSError as error:
        raise GatewayError(
            f"{state_dir}: cannot be used as the state directory ({error.strerror}). Use sudo, or another state_dir"
        ) from None
    try:
        deadline_s = time.monotonic() + patience_s
        while not _try_lock(descriptor):
            if time.monotonic() >= deadline_s:
                raise StateInUseError(f"{state_dir} is in use by another soh-gateway process. Stop that first")
            time.sleep(0.1)
        yield
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def reading_uri(state_dir: Path) -> str:
    """The URI for reading the database beside its writer, or without one."""
    path = state_dir / DATABASE
    # SQLite cannot make its index of the log in a read-only folder. Without a log, there is no writer.
    is_frozen = not os.access(state_dir, os.W_OK) and not path.with_name(f"{DATABASE}-wal").exists()
    return f"{path.absolute().as_uri()}?mode=ro&immutable={is_frozen:d}"


def is_in_use(state_dir: Path) -> bool:
    """Whether a process has the lock."""
    with suppress(OSError), opened(state_dir, os.O_DIRECTORY) as descriptor:
        return not _try_lock(descriptor)
    return False


def hand_over(path: Path) -> None:
    """Gives a file to the owner of its folder: `sudo soh-gateway calibrate` must not lock the service out."""
    folder, file = path.parent.stat(), path.lstat()
    if os.geteuid() == file.st_uid == 0 and folder.st_uid != 0:
        os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)


def replace_durably(draft: Path, path: Path) -> None:
    """Renames a finished file, so that after a power cut it is there whole or not at all."""
    with opened(draft) as file:
        os.fsync(file)
    draft.replace(path)
    with opened(path.parent) as folder:
        os.fsync(folder)


@contextmanager
def opened(path: Path, flags: int = 0) -> Iterator[int]:
    """A read-only descriptor of a file or a folder."""
    descriptor = os.open(path, os.O_RDONLY | flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def check_format(path: Path, found: int) -> None:
    """Refuses a database that a later version wrote."""
    if found > FORMAT:
        raise GatewayError(
            f"{path} has format {found}, and this version reads up to {FORMAT}. It is untouched; upgrade soh-gateway"
        )
