"""Answers what comes over the control socket, in the thread that writes."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict
from typing import Any

from soh_gateway.daemon.clock import DataClock
from soh_gateway.daemon.control_socket import ControlServer
from soh_gateway.daemon.memory import release_freed
from soh_gateway.daemon.write_retry import WriteRetry
from soh_gateway.pipeline.commands import Outcome
from soh_gateway.pipeline.gateway import Gateway

log = logging.getLogger(__name__)


class ControlRequests:
    """Every answer has the `status`. A request with a `command` also gets its `outcome`."""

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
        self._server: ControlServer | None = None
        self.listen()

    def listen(self) -> None:
        """Makes the socket if there is none yet, which a read-only disk prevents."""
        try:
            self._server = self._server or ControlServer(self._gateway.config.state_dir, self._wake)
        except OSError as error:
            log.warning("the command line cannot reach the daemon: its socket cannot be made (%s)", error.strerror)

    def serve(self, *, only_status: bool = False) -> None:
        """Answers those who wait."""
        while self._server and not self._server.requests.empty():
            request, answer = self._server.requests.get()
            if "command" in request:
                self._commands.append((request, answer))
            else:
                answer.set_result({"status": self._status()})
        while self._commands and not only_status:
            request, answer = self._commands.popleft()
            answer.set_result({"outcome": asdict(self._apply(request)), "status": self._status()})
            release_freed()

    def _apply(self, request: dict[str, Any]) -> Outcome:
        gateway, now_s, outcomes = self._gateway, self._clock.utc(), []

        def apply() -> None:
            outcomes.append(gateway.commands.apply_local(request, now_s))
            gateway.catch_up(now_s)

        self._disk.attempt(apply)
        return outcomes[0] if outcomes else Outcome(request.get("id"), False, f"not recorded: {self._disk.fault}")

    def fault(self) -> str | None:
        """Why the socket is no longer served."""
        return self._server.fault() if self._server else None

    def close(self) -> None:
        """Stops listening."""
        if self._server:
            self._server.close()
