"""Answers what comes over the control socket, in the thread that writes."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from typing import Any

from soh_gateway.daemon.clock import DataClock
from soh_gateway.daemon.control_socket import ControlServer
from soh_gateway.daemon.write_retry import WriteRetry
from soh_gateway.pipeline.commands import Outcome
from soh_gateway.pipeline.gateway import Gateway

log = logging.getLogger(__name__)


class ControlRequests:
    """Serves the command line and the page. Each answer has the `status`, and that to a `command` its `outcome`."""

    def __init__(
        self,
        gateway: Gateway,
        clock: DataClock,
        disk: WriteRetry,
        status: Callable[[], dict[str, Any]],
        wake: Callable[[], None],
    ) -> None:
        self._gateway = gateway
        self._clock = clock
        self._disk = disk
        self._status = status
        self._wake = wake
        self._commands: deque[tuple[dict[str, Any], Future[dict[str, Any]]]] = deque()
        self._applied: tuple[Outcome, Future[dict[str, Any]]] | None = None
        self._server: ControlServer | None = None
        self.listen()

    def listen(self) -> None:
        """Makes the socket if there is none yet, which a read-only disk prevents."""
        try:
            self._server = self._server or ControlServer(self._gateway.config.state_dir, self._wake)
        except OSError as error:
            log.warning("the command line cannot reach the daemon: its socket cannot be made (%s)", error.strerror)

    def serve(self, *, is_busy: bool) -> None:
        """Answers those who wait. While the analysis `is_busy`, no command is applied or answered."""
        while self._server and not self._server.requests.empty():
            request, answer = self._server.requests.get()
            if "command" in request:
                self._commands.append((request, answer))
            else:
                answer.set_result({"status": self._status()})
        if self._applied and not is_busy:
            (outcome, answer), self._applied = self._applied, None
            answer.set_result({"outcome": asdict(outcome), "status": self._status()})
        if self._commands and not is_busy:
            request, answer = self._commands.popleft()
            self._applied = self._apply(request), answer
            self._wake()

    def _apply(self, request: dict[str, Any]) -> Outcome:
        outcomes: list[Outcome] = []
        self._disk.attempt(lambda: outcomes.append(self._gateway.commands.apply_local(request, self._clock.utc())))
        self._gateway.has_news = True
        return outcomes[0] if outcomes else Outcome(request.get("id"), False, f"not recorded: {self._disk.fault}")

    def fault(self) -> str | None:
        """Why the socket is no longer served."""
        return self._server.fault() if self._server else None

    def close(self) -> None:
        """Stops listening."""
        if self._server:
            self._server.close()
