"""The private keys that sign orders, as PEM files."""

import base64
import os
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key

from soh_gateway.api.errors import InputError
from soh_gateway.config.secret_files import LARGEST_BYTES
from soh_gateway.files import read_text

_MAKE_ONE = "Make one with 'soh-gateway fleet key FILE'"


def make_key(path: Path) -> None:
    """Writes a new key, which only its owner can read. It never overwrites a file."""
    pem = Ed25519PrivateKey.generate().private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(pem)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name a new file that can be written") from None


def read_key(path: Path) -> Ed25519PrivateKey:
    """The key in a file."""
    try:
        key = load_pem_private_key(read_text(path, _MAKE_ONE, LARGEST_BYTES).encode(), None)
    except (TypeError, ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(f"{path}: not a private Ed25519 key in PEM without a passphrase. {_MAKE_ONE}")
    if path.stat().st_mode & 0o007:  # systemd may give a credential to the service's group
        raise InputError(f"{path}: every user can read this private key. Run: chmod 600 {path}")
    return key


def public_text(key: Ed25519PrivateKey) -> str:
    """The public key, as a gateway's configuration has it."""
    return base64.b64encode(key.public_key().public_bytes_raw()).decode()
