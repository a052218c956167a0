import ssl
import subprocess

import pytest

from soh_gateway import InputError
from soh_gateway.config.address import Address
from soh_gateway.mqtt.tls import tls_context
from support.certificates import authority, issue


@pytest.fixture
def context(tmp_path):
    authority(tmp_path, "ca")
    issue(tmp_path, "ca", "van")
    return lambda **files: tls_context(Address("mqtts", "h", 1, **{key: str(tmp_path / n) for key, n in files.items()}))


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        ssl.PEM_cert_to_DER_cert,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: f"# Zürich\n{text}".encode(),
    ],
)
def test_a_private_authority_is_the_only_one_trusted(context, tmp_path, save):
    (tmp_path / "saved").write_bytes(save((tmp_path / "ca.pem").read_text()))
    made = context(ca_file="saved")
    assert [known["subject"] for known in made.get_ca_certs()] == [((("commonName", "ca"),),)]
    assert (made.verify_mode, made.check_hostname) == (ssl.CERT_REQUIRED, True)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"ca_file": "gone"}, "gone: No such file or directory. Check ca_file"),
        ({"ca_file": "ca.key"}, "ca.key: not a certificate"),
        ({"ca_file": "empty"}, "empty: not a certificate"),
        ({"cert_file": "van.pem"}, "van.pem: not a PEM certificate with its own key"),
        ({"cert_file": "van.pem", "key_file": "ca.key"}, "ca.key: not a PEM certificate with its own key"),
        ({"cert_file": "van.pem", "key_file": "locked.key"}, "the key needs a passphrase"),
    ],
)
def test_a_bad_file_is_named(context, tmp_path, files, cause):
    (tmp_path / "empty").touch()
    lock = "openssl pkey -in van.key -out locked.key -aes128 -passout pass:word"
    subprocess.run(lock.split(), cwd=tmp_path, check=True)
    with pytest.raises(InputError, match=cause):
        context(**files)
