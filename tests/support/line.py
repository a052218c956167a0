"""A line between a client and a broker on loopback, which a test can break."""

import contextlib
import select
import socket
import threading


class Line:
    """`meddle` is given each piece that the client sends and the connection's bytes before it.

    It returns "cut" to close the connection, "swallow" to pass nothing on from then, or None.
    """

    def __init__(self, port, meddle):
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self.cuts = 0
        self._port, self._meddle = port, meddle
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=[self._server.accept()[0]], daemon=True).start()

    def _carry(self, client):
        with client, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self._port)) as broker:
            carried, verdict = 0, None
            while data := (source := select.select([client, broker], [], [])[0][0]).recv(1024):
                if source is client:
                    verdict = verdict or self._meddle(data, carried)
                    carried += len(data)
                if verdict == "cut":
                    self.cuts += 1
                    return
                if not verdict:
                    (broker if source is client else client).sendall(data)

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
