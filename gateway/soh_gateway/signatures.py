"""Checks Ed25519 signatures. Keys and signatures are in base64.

The library would add 8 MiB to the daemon for good, so the daemon runs this file as a program, for a moment. It
therefore imports nothing of the project's.
"""

import base64
import json
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from itertools import product

MOST_SIGNATURES = 8
PATIENCE_S = 60


def is_signed(content: bytes, signatures: Sequence[str], keys: Sequence[str]) -> bool:
    """Whether one of these public keys has made one of the signatures."""
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    for key, signature in product(keys, signatures[:MOST_SIGNATURES]):
        with suppress(InvalidSignature, ValueError):
            Ed25519PublicKey.from_public_bytes(base64.b64decode(key)).verify(base64.b64decode(signature), content)
            return True
    return False


def is_signed_apart(content: bytes, signatures: Sequence[str], keys: Sequence[str]) -> bool:
    """The same, in a process of its own. Raises OSError or SubprocessError if that fails."""
    question = json.dumps([signatures, keys]).encode() + b"\n" + content
    command = [sys.executable, "-P", __file__]
    return subprocess.check_output(command, input=question, timeout=PATIENCE_S) == b"True\n"


if __name__ == "__main__":
    arguments = json.loads(sys.stdin.buffer.readline())
    print(is_signed(sys.stdin.buffer.read(), *arguments))
