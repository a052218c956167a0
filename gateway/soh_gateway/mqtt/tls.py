"""TLS settings. The files are read for each connection, so a renewed certificate needs no restart."""

import base64
import re
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NoReturn, TypeAlias

from soh_gateway.api.errors import InputError
from soh_gateway.config.address import Address

Suspect: TypeAlias = Literal["address", "scheme", "ca_file", "cert_file", "login"]  # the setting to check

_UNKNOWN_AUTHORITY = (2, 18, 19, 20)  # OpenSSL's X509_V_ERR codes for a missing issuer or a self-signed certificate
_CERTIFICATE_ALERT = re.compile("ALERT_.*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE)")  # in OpenSSL's name of a reason


class TlsFileError(InputError):
    """The file of a setting cannot be used."""

    def __init__(self, setting: Suspect, message: str) -> None:
        super().__init__(message)
        self.setting = setting


def tls_context(address: Address) -> ssl.SSLContext:
    """The TLS context for a broker. It always verifies the broker's certificate and name."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        if address.ca_file:
            context.load_verify_locations(cadata=_certificates(Path(address.ca_file).read_bytes()))
        else:
            context.load_default_certs()
    except (OSError, ValueError) as error:
        cause = _cause(error, "not a certificate")
        raise TlsFileError("ca_file", f"{address.ca_file}: {cause}. Check ca_file") from None
    if address.cert_file:
        files = " and ".join(filter(None, (address.cert_file, address.key_file)))
        try:
            context.load_cert_chain(address.cert_file, address.key_file, _no_passphrase)
        except (OSError, InputError) as error:
            cause = _cause(error, "not a PEM certificate with its own key")
            raise TlsFileError("cert_file", f"{files}: {cause}. Check cert_file and key_file") from None
    return context


def suspect(error: Exception) -> Suspect:
    """The setting that most likely caused a connection's error."""
    if isinstance(error, TlsFileError):
        return error.setting
    if isinstance(error, ssl.SSLCertVerificationError):
        return "ca_file"
    if isinstance(error, ssl.SSLError):
        return "cert_file" if _CERTIFICATE_ALERT.search(error.reason or "") else "scheme"
    return "address"


def explain(error: Exception, spell: Callable[[str], str] = str) -> str:
    """A connection's error, with advice if it is about a certificate. `spell` turns a key into what the user types."""
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _UNKNOWN_AUTHORITY:
        return f"the broker's certificate is of an unknown authority: {error}. Give that one's as {spell('ca_file')}"
    if isinstance(error, ssl.SSLError) and suspect(error) == "cert_file":
        return f"the broker wants a valid client certificate: {error}. Check {spell('cert_file')}"
    return str(error) or repr(error)


def _certificates(content: bytes) -> bytes:
    """The certificates as DER: a file's PEM blocks, however an editor saved it, or else the file itself."""
    text = content.replace(b"\0", b"").decode("ascii", errors="ignore")  # which reads UTF-16 too
    blocks = re.findall(r"-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----", text)
    return b"".join(map(base64.b64decode, blocks)) or content


def _no_passphrase() -> NoReturn:
    raise InputError("the key needs a passphrase")  # OpenSSL would otherwise ask at the terminal


def _cause(error: Exception, bad_content: str) -> str:
    if isinstance(error, ssl.SSLError | ValueError):
        return bad_content
    return (isinstance(error, OSError) and error.strerror) or str(error)
