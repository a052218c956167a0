"""Sends a command about one battery to the gateway, whether its daemon runs or not."""

import time
import uuid
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from soh_gateway.api.errors import InputError
from soh_gateway.config import Config, load_config
from soh_gateway.daemon.control_socket import ask
from soh_gateway.plugins.registry import Plugins
from soh_gateway.store.state_dir import StateInUseError

STARTING_S = 30  # a daemon that is starting has the lock before it has the socket


def submit(options: Namespace, name: str, arguments: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Sends a command. Returns its id, and the battery's health after it."""
    config = load_config(options.config)
    if options.battery is not None:
        config.battery(options.battery)
    command = new_command(name, battery=options.battery) | given_arguments(options, arguments)
    status = deliver(config, options.plugins, command)
    healths = {entry["battery"]: entry["health"] for entry in status["batteries"]}
    return command["id"], healths.get(options.battery) or {"soh_percent": None}


def new_command(name: str, /, **arguments: Any) -> dict[str, Any]:
    """A command with an id of its own."""
    return {"id": f"cli-{uuid.uuid4().hex[:8]}", "command": name, **arguments}


def given_arguments(options: Namespace, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments without those that are None, and with a null for each that `--clear` names."""
    cleared = dict.fromkeys(name.replace("-", "_") for name in getattr(options, "clear", ()))
    return cleared | {key: value for key, value in arguments.items() if value is not None}


def deliver(config: Config, plugins: Plugins, request: dict[str, Any]) -> dict[str, Any]:
    """Sends a command, and returns the gateway's status after it. Raises InputError if it was refused."""
    answer = _answer(config, plugins, request)
    if not answer["outcome"]["ok"]:
        raise InputError(answer["outcome"]["error"])
    status: dict[str, Any] = answer["status"]
    return status


def _answer(config: Config, plugins: Plugins, command: dict[str, Any]) -> dict[str, Any]:
    """Has the daemon apply a command if it runs, and otherwise applies it in this process."""
    deadline_s = time.monotonic() + STARTING_S
    while True:
        try:
            return ask(config.state_dir, command) or _apply_directly(config, plugins, command)
        except StateInUseError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.2)


def _apply_directly(config: Config, plugins: Plugins, command: dict[str, Any]) -> dict[str, Any]:
    from soh_gateway.pipeline.gateway import Gateway
    from soh_gateway.store.database import open_database

    with open_database(config.state_dir) as db:
        gateway = Gateway(db, config, plugins)
        outcome = gateway.commands.apply_local(command, time.time())
        gateway.catch_up(time.time())
        return {"outcome": asdict(outcome), "status": gateway.summary()}
