"""`soh-gateway fleet key`, `learn`, `rollout` and `rollback`."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from soh_gateway.api.bundle import Bundle
from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.times import DAY_S
from soh_gateway.cli.fleet import broker_of, quiet_s_of, read_gateways
from soh_gateway.config.secret_files import find_secret
from soh_gateway.fleet.broker import survey
from soh_gateway.fleet.learning import has_taken_an_order, summaries_by_type
from soh_gateway.fleet.orders import NEVER, TypeOrders
from soh_gateway.fleet.reach import unreached
from soh_gateway.fleet.retained import RetainedMessages, plain
from soh_gateway.fleet.signing_keys import make_key, public_text, read_key
from soh_gateway.messages.orders import Release, check_target
from soh_gateway.mqtt.operator import OperatorClient
from soh_gateway.pipeline import pack_types
from soh_gateway.signatures import MOST_SIGNATURES

ORDER_WAIT_S = 3.0  # assumed: longer than for the table, since to miss an order is to replace it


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
        release = orders.roll_out(bundle, only, is_learnt=False) if bundle else orders.retarget(only)
        print(_offer(options.pack_type, release), flush=True)
        with suppress(GatewayError):  # the rollout is made, even if the broker does not show the gateways
            gateways = [target.partition("/")[0] for target in only] if only else None
            _warn_of_unreached(survey(client, gateways, quiet_s_of(options)), options.pack_type, only)


def rollback(options: Namespace) -> None:
    """Withdraws one of a type's bundles."""
    with closing(OperatorClient(broker_of(options))) as client:
        orders = _orders(client, options.pack_type, options)
        old = orders.roll_back(options.version and options.version.removeprefix(f"{options.pack_type}/"))
    earlier = [_offer(options.pack_type, one) for one in orders.order.releases if one.kind == old.kind]
    print(f"{options.pack_type}/{old.version} is rolled back.", *earlier[:1])


def learn(options: Namespace) -> None:
    """Learns each pack type from the summaries at the broker. A type that fails does not stop the others."""
    if (options.only or options.force) and not options.signing_key:
        raise InputError("--only and --force are for a rollout. Give --signing-key")
    broker, only, failures = broker_of(options), _only(options), []
    _keys(options)  # a wrong one must show now, and not months later, when the first test is made
    with closing(OperatorClient(broker)) as client:
        messages = survey(client, options.gateways and read_gateways(options.gateways), quiet_s_of(options))
    if not (shared := summaries_by_type(messages)):
        advice = "Set pack_type and share_summaries on the gateways, and check that this login may read their topics"
        raise GatewayError(f"{broker} has no summary to learn from. {advice}")
    if not (types := {name: found for name, found in shared.items() if options.pack_type in (None, name)}):
        raise InputError(f"{broker} has no summary of {options.pack_type!r}. It has those of {', '.join(shared)}")
    for pack_type, summaries in types.items():
        learnt = pack_types.learn(options.plugins, pack_type, summaries)
        print("\n".join(_told(pack_type, learnt)))
        try:
            if learnt.bundle and options.out:
                learnt.bundle.write(options.out / pack_type)
            if learnt.bundle and options.signing_key:
                with closing(OperatorClient(broker)) as client:
                    orders = _orders(client, pack_type, options)
                    reason = _reason_to_wait(orders, learnt.bundle, messages, is_for_all=only is None)
                    if reason and not options.force:
                        print(f"  It is not rolled out without --force, since {reason}.")
                    else:
                        print(
                            f"  {_offer(pack_type, orders.roll_out(learnt.bundle, only, is_learnt=True))}", flush=True
                        )
                        _warn_of_unreached(messages, pack_type, only)
        except (GatewayError, OSError) as error:
            failures.append(error if isinstance(error, GatewayError) else InputError(f"--out: {error}"))
    if failures:
        raise type(failures[0])("; ".join(map(str, failures)))


def _told(pack_type: str, learnt: pack_types.Learnt) -> Iterator[str]:
    if bundle := learnt.bundle:
        yield f"{pack_type} is learnt. Packs: {bundle.card['packs']}. Capacity tests: {bundle.card['tests']}."
    else:
        days = pack_types.TEST_REACH_S / DAY_S
        yield f"{pack_type} has no usable capacity test yet. It takes charges within {days:g} days of a pack's last."
    yield from (f"  {one.name} is left out: {plain(one.reason)}" for one in learnt.left_out)
    for best in learnt.ranking[:1]:
        yield f"  A test of {best.name} would teach most: it narrows the intervals by {best.narrows_points:.1f} points."


def _reason_to_wait(orders: TypeOrders, bundle: Bundle, messages: RetainedMessages, *, is_for_all: bool) -> str | None:
    """A timer must not undo a rollback, nor give all vehicles what a few are still trying."""
    order = orders.order
    if order.issued == NEVER and has_taken_an_order(messages, order.pack_type):
        return "the broker has lost the last order, which may have been a rollback"
    if order.held:
        return "the last change was a rollback, or a rollout by hand"
    if is_for_all and any(one.only is not None and one.kind == "type" for one in order.releases):
        return f"a few vehicles are still trying the last one. 'fleet rollout {order.pack_type}' offers that to all"
    return "it is offered already" if orders.is_newest(bundle) else None


def _warn_of_unreached(messages: RetainedMessages, pack_type: str, only: tuple[str, ...] | None) -> None:
    for text in unreached(messages, pack_type, only):
        logging.warning("%s", text)


def _keys(options: Namespace) -> list[Ed25519PrivateKey]:
    if len(names := options.signing_key or ()) > MOST_SIGNATURES:
        raise InputError(f"an order takes at most {MOST_SIGNATURES} signatures. Give fewer keys")
    return [read_key(find_secret(name, Path())) for name in names]


def _orders(client: OperatorClient, pack_type: str, options: Namespace) -> TypeOrders:
    start_over = getattr(options, "start_over", False)
    return TypeOrders(client, pack_type, _keys(options), options.quiet_s or ORDER_WAIT_S, start_over=start_over)


def _only(options: Namespace) -> tuple[str, ...] | None:
    if options.only is None:
        return None
    return tuple(dict.fromkeys(check_target(name.strip()) for names in options.only for name in names.split(",")))


def _offer(pack_type: str, release: Release) -> str:
    return f"{pack_type}/{release.version} is offered to {', '.join(release.only or ['all'])}."
