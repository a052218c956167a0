"""`soh-gateway fleet key`, `rollout` and `rollback`."""

import logging
import os
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import InputError
from soh_gateway.cli.fleet import broker_of, quiet_s_of
from soh_gateway.config.secret_files import find_secret
from soh_gateway.fleet.orders import TypeOrders
from soh_gateway.fleet.signing_keys import make_key, public_text, read_key
from soh_gateway.messages.orders import Order, check_target
from soh_gateway.mqtt.operator import OperatorClient
from soh_gateway.signatures import MOST_SIGNATURES


def key(options: Namespace) -> None:
    """Makes a signing key unless the file exists, and prints what gateways need to trust it."""
    if not os.path.lexists(options.file):
        make_key(options.file)
        logging.warning("%s is a new private key. Keep it secret, and keep a copy", options.file)
    print(f'[fleet]\nkeys = ["{public_text(read_key(options.file))}"]')


def rollout(options: Namespace) -> None:
    """Offers a bundle, or offers the newest one to other vehicles."""
    bundle, only = options.bundle and Bundle.read(options.bundle), _only(options)
    with closing(OperatorClient(broker_of(options))) as client:
        orders = _orders(client, options.pack_type, options)
        if bundle:
            orders.roll_out(bundle, only, held=True)
        else:
            orders.retarget(only)
    print(f"{_offer(orders.order)} 'fleet' shows who runs it.")


def rollback(options: Namespace) -> None:
    """Withdraws a type's newest bundle."""
    with closing(OperatorClient(broker_of(options))) as client:
        orders = _orders(client, options.pack_type, options)
        print(f"{options.pack_type}/{orders.roll_back().version} is rolled back. {_offer(orders.order)}")


def _orders(client: OperatorClient, pack_type: str, options: Namespace) -> TypeOrders:
    if len(options.signing_key) > MOST_SIGNATURES:
        raise InputError(f"an order takes at most {MOST_SIGNATURES} signatures. Give fewer keys")
    keys = [read_key(find_secret(name, Path())) for name in options.signing_key]
    return TypeOrders(client, pack_type, keys, quiet_s_of(options), start_over=getattr(options, "start_over", False))


def _only(options: Namespace) -> tuple[str, ...] | None:
    if options.only is None:
        return None
    return tuple(dict.fromkeys(check_target(name.strip()) for names in options.only for name in names.split(",")))


def _offer(order: Order) -> str:
    if not order.releases:
        return f"No bundle of {order.pack_type} is offered now."
    newest = order.releases[0]
    return f"{order.pack_type}/{newest.version} is offered to {', '.join(newest.only or ['all'])}."
