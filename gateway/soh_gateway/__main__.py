"""Lets `python -m soh_gateway` stand for the `soh-gateway` command."""

import sys

from soh_gateway.cli.main import main

sys.exit(main())
