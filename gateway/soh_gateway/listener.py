"""The server behind the page and the control socket."""

import contextlib
import socket
import socketserver
import threading
from collections.abc import Callable
from typing import Any


class Listener(socketserver.ThreadingTCPServer):
    """Calls `serve(connection, address, listener)` in a thread for each client. Beyond `most_clients`, they wait."""

    daemon_threads = True

    def __init__(self, listening: socket.socket, serve: Callable[..., Any], most_clients: int) -> None:
        socketserver.BaseServer.__init__(self, listening.getsockname(), serve)
        self.socket = listening
        self._places = threading.Semaphore(most_clients)
        self._is_closed = threading.Event()

    def run(self) -> None:
        """Serves until `close`. Unlike `serve_forever`, it does not wake while nobody comes."""
        with self:
            while not self._is_closed.is_set():
                self.handle_request()

    def get_request(self) -> tuple[socket.socket, Any]:
        self._places.acquire()
        try:
            return super().get_request()
        except OSError:  # closed, or out of descriptors
            self._places.release()
            self._is_closed.wait(1)
            raise

    def close_request(self, request: Any) -> None:
        super().close_request(request)
        self._places.release()

    def close(self) -> None:
        """Stops listening."""
        self._is_closed.set()
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
