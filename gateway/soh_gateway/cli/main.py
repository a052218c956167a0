"""The `soh-gateway` command: dispatch and exit statuses."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.cli.logs import report_failure, start_logging
from soh_gateway.cli.parser import build_parser
from soh_gateway.plugins.registry import Plugins

if TYPE_CHECKING:
    from soh_gateway.daemon.lifecycle import Host


def main(arguments: Sequence[str] | None = None, host: "Host | None" = None) -> int:
    """Runs a command. A command finds the `Plugins` in its options, as `plugins`. `host` is for `run`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack the degree sign
    start_logging()
    words = sys.argv[1:] if arguments is None else arguments
    options = build_parser(Plugins(), *words[:1]).parse_args(words, Namespace(host=host))
    try:
        options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `decode | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (GatewayError, OSError) as error:
        report_failure(error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0
