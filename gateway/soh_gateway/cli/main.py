"""The `soh-gateway` command: it runs a subcommand, and sets up the log and the exit status."""

import io
import logging
import os
import re
import sys
import threading
import traceback
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.cli.parser import build_parser
from soh_gateway.daemon.memory import share_one_heap
from soh_gateway.plugins.registry import Plugins

if TYPE_CHECKING:
    from soh_gateway.daemon.lifecycle import Host

_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6))
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # text from a bus or a broker may hold any

log = logging.getLogger(__name__)


def main(arguments: Sequence[str] | None = None, host: "Host | None" = None) -> int:
    """Runs a command. A command finds the `Plugins` in its options, as `plugins`. `host` is for `run`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack the degree sign
    start_logging()
    share_one_heap()
    words = sys.argv[1:] if arguments is None else arguments
    options = build_parser(Plugins(), *words[:1]).parse_args(words, Namespace(host=host))
    try:
        options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `decode | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (GatewayError, OSError) as error:
        if _is_journal():
            log.error("%s", error)
        else:
            print(f"soh-gateway: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


def _printable(text: str) -> str:
    return _CONTROLS.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + _printable(record.getMessage())


class _Journal(logging.Formatter):
    """The journal adds the time and the program's name. Each line is an entry of its own."""

    def format(self, record: logging.LogRecord) -> str:
        priority = next((number for level, number in _PRIORITIES if record.levelno >= level), 7)
        return "\n".join(f"<{priority}>{line}" for line in _printable(record.getMessage()).rstrip().split("\n"))


def _is_journal() -> bool:
    """Whether standard error leads to the journal. The variable alone may have been inherited."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def start_logging() -> None:
    """Sends log lines to standard error: plain for a terminal, and with their priority for systemd's journal."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Journal() if _is_journal() else _Plain())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("can").setLevel(logging.ERROR)  # its faults reach us as exceptions
    if _is_journal():
        sys.excepthook = lambda _kind, error, _trace: _log_crash(error)
        threading.excepthook = lambda crash: _log_crash(crash.exc_value)


def _log_crash(error: BaseException | None) -> None:
    log.critical("%s", "".join(traceback.format_exception(error)))
