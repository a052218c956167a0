"""TLS settings. The files are read for each connection, so a renewed certificate needs no restart."""

import base64
import re
import ssl
from pathlib import Path
from typing import NoReturn

from soh_gateway.api.errors import InputError
from soh_gateway.config.address import Address


def tls_context(address: Address) -> ssl.SSLContext:
    """It always verifies the broker's certificate and name."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        if address.ca_file:
            context.load_verify_locations(cadata=_certificates(Path(address.ca_file).read_bytes()))
        else:
            context.load_default_certs()
    except (OSError, ValueError) as error:
        raise InputError(f"{address.ca_file}: {_cause(error, 'not a certificate')}. Check ca_file") from None
    if address.cert_file:
        files = " and ".join(filter(None, (address.cert_file, address.key_file)))
        try:
            context.load_cert_chain(address.cert_file, address.key_file, _no_passphrase)
        except (OSError, InputError) as error:
            cause = _cause(error, "not a PEM certificate with its own key")
            raise InputError(f"{files}: {cause}. Check cert_file and key_file") from None
    return context


def explain(error: str) -> str:
    """An error of the connection, with advice if it is about either side's certificate."""
    if "CERTIFICATE_VERIFY_FAILED" in error and any(sign in error for sign in ("self-signed", "self signed", "issuer")):
        return f"the broker's certificate is of an unknown authority: {error}. Give that one's as ca_file"
    if "ALERT" in error and any(sign in error for sign in ("CERTIFICATE", "UNKNOWN_CA", "HANDSHAKE_FAILURE")):
        return f"the broker wants a valid client certificate: {error}. Check cert_file"
    return error


def _certificates(content: bytes) -> bytes:
    """As DER: the PEM blocks of a file, however an editor saved it, or else the file itself."""
    text = content.replace(b"\0", b"").decode("ascii", errors="ignore")  # which reads UTF-16 too
    blocks = re.findall(r"-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----", text)
    return b"".join(map(base64.b64decode, blocks)) or content


def _no_passphrase() -> NoReturn:
    raise InputError("the key needs a passphrase")  # OpenSSL would otherwise ask at the terminal


def _cause(error: Exception, bad_content: str) -> str:
    if isinstance(error, ssl.SSLError | ValueError):
        return bad_content
    return (isinstance(error, OSError) and error.strerror) or str(error)
