"""The Unix socket by which the command line talks to a running daemon: one JSON line each way."""

import contextlib
import json
import os
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from soh_gateway.api.errors import GatewayError
from soh_gateway.listener import Listener
from soh_gateway.store.state_dir import SOCKET

LONGEST_REQUEST = 48_000_000  # one may carry a bundle
MOST_CLIENTS = 256
ANSWER_S = 3600.0  # a command may have years of charges recomputed


@contextlib.contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    """The socket's path, by way of a descriptor where the path is over the kernel's limit."""
    if len(bytes(state_dir / SOCKET)) < 100:
        yield str(state_dir / SOCKET)
        return
    descriptor = os.open(state_dir, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/{SOCKET}"
    finally:
        os.close(descriptor)


def ask(state_dir: Path, request: dict[str, Any]) -> dict[str, Any] | None:
    """Sends a request, and returns the daemon's answer. None if no daemon listens."""
    try:
        with socket.socket(socket.AF_UNIX) as connection, _address(state_dir) as address:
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


class ControlServer:
    """Puts each request on `requests`, with a future for its answer. The caller holds the state lock."""

    def __init__(self, state_dir: Path, wake: Callable[[], None]) -> None:
        self.requests: SimpleQueue[tuple[dict[str, Any], Future[dict[str, Any]]]] = SimpleQueue()
        self._path = state_dir / SOCKET
        self._wake = wake
        self._closed: Future[dict[str, Any]] = Future()
        self._path.unlink(missing_ok=True)
        with contextlib.ExitStack() as stack:
            listening = stack.enter_context(socket.socket(socket.AF_UNIX))
            with _address(state_dir) as address:
                listening.bind(address)
            self._path.chmod(0o660)
            listening.listen()
            stack.pop_all()
        self._listener = Listener(listening, self._serve, MOST_CLIENTS)
        self._thread = threading.Thread(target=self._listener.run, name="control", daemon=True)
        self._thread.start()

    def _serve(self, connection: socket.socket, *_: object) -> None:
        with connection.makefile("rb") as stream, contextlib.suppress(OSError, ValueError, RecursionError):
            connection.settimeout(60)
            request = json.loads(stream.readline(LONGEST_REQUEST))
            if isinstance(request, dict):
                answer: Future[dict[str, Any]] = Future()
                self.requests.put((request, answer))
                self._wake()
                wait([answer, self._closed], ANSWER_S, FIRST_COMPLETED)
                connection.sendall(json.dumps(answer.result(0)).encode() + b"\n")

    def fault(self) -> str | None:
        """Why it no longer listens."""
        return None if self._thread.is_alive() else "the control socket's thread has ended"

    def close(self) -> None:
        """Stops listening, and hangs up on those who wait."""
        self._closed.set_result({})
        self._listener.close()
        with contextlib.suppress(OSError):
            self._path.unlink(missing_ok=True)
