"""A private certificate authority."""

import subprocess

_NEW = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"


def _run(folder, command):
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)


def authority(folder, name):
    """Writes NAME.pem and NAME.key."""
    _run(folder, f"{_NEW} -keyout {name}.key -out {name}.pem -subj /CN={name} -addext keyUsage=keyCertSign")


def issue(folder, issuer, name, address="127.0.0.1"):
    """Writes NAME.pem and NAME.key."""
    _run(
        folder,
        f"{_NEW} -keyout {name}.key -out {name}.pem -subj /CN={name} -CA {issuer}.pem -CAkey {issuer}.key "
        f"-addext basicConstraints=CA:false -addext subjectAltName=IP:{address}",
    )
