"""Log lines on standard error: plain for a terminal, and with their priority where systemd's journal takes them."""

import logging
import os
import re
import sys
import threading
import traceback

_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6))
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # text from a bus or a broker may hold any

log = logging.getLogger(__name__)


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
    """A child process inherits the variable, though its standard error may lead elsewhere."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def start_logging() -> None:
    """Once for a process."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Journal() if _is_journal() else _Plain())
    logging.basicConfig(handlers=[handler])
    logging.getLogger("can").setLevel(logging.ERROR)  # its faults reach us as exceptions
    if _is_journal():
        sys.excepthook = lambda _kind, error, _trace: _log_crash(error)
        threading.excepthook = lambda crash: _log_crash(crash.exc_value)


def _log_crash(error: BaseException | None) -> None:
    log.critical("%s", "".join(traceback.format_exception(error)))


def report_failure(error: Exception) -> None:
    """The message with which a command ends."""
    if _is_journal():
        log.error("%s", error)
    else:
        print(f"soh-gateway: {error}", file=sys.stderr)
