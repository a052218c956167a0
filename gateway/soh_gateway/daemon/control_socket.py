"""The Unix socket by which the command line talks to a running daemon: one JSON line each way."""

import contextlib
import json
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from soh_gateway.api.errors import GatewayError
from soh_gateway.store.state_dir import SOCKET, opened

ANSWER_S = 3600.0  # a command may have years of charges recomputed


@contextlib.contextmanager
def socket_address(state_dir: Path) -> Iterator[str]:
    """The socket's path, by way of a descriptor where the path is over the kernel's limit."""
    if len(bytes(state_dir / SOCKET)) < 100:
        yield str(state_dir / SOCKET)
        return
    with opened(state_dir) as descriptor:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"


def ask(state_dir: Path, request: dict[str, Any]) -> dict[str, Any] | None:
    """Sends a request, and returns the daemon's answer. None if no daemon listens."""
    try:
        with socket.socket(socket.AF_UNIX) as connection, socket_address(state_dir) as address:
            connection.settimeout(ANSWER_S)
            connection.connect(address)
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as stream:
                answer: dict[str, Any] = json.loads(stream.readline())
            return answer
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        return None
    except PermissionError:
        raise GatewayError(f"{state_dir}: permission denied. Run this with sudo") from None
    except (OSError, ValueError):
        raise GatewayError("the daemon did not answer. Look at its log: journalctl -u soh-gateway") from None
