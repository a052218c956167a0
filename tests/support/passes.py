"""For comparing two ways to read a file."""

import logging
from logging.handlers import BufferingHandler

from soh_gateway.api.errors import InputError


def outcome(items):
    """All that a pass gives, logs and raises."""
    handler, found = BufferingHandler(100), []
    logging.getLogger("soh_gateway").addHandler(handler)
    try:
        found.extend(items)
    except InputError as error:
        found.append(str(error))
    finally:
        logging.getLogger("soh_gateway").removeHandler(handler)
    return found, [record.getMessage() for record in handler.buffer]
