"""Model bundles: a folder with `card.json` and the files that it lists. Data only."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from soh_gateway.core.errors import InputError

FORMAT = 1
CARD = "card.json"
_PLAIN_NAME = re.compile(r"\w[\w.-]*")


@dataclass(frozen=True)
class Bundle:
    """A card, which names at least the `method` and the `runtime`, and files by name."""

    card: Mapping[str, Any]
    files: Mapping[str, bytes]

    @classmethod
    def read(cls, folder: Path) -> "Bundle":
        """The bundle in a folder, with its checksums verified."""
        fix = "Copy the bundle again, or make one with 'soh-gateway train'"
        try:
            card = json.loads((folder / CARD).read_bytes())
            if card["format"] != FORMAT:
                raise InputError(
                    f"{folder}: the bundle has format {card['format']!r}, and this version reads format "
                    f"{FORMAT}. Upgrade soh-gateway"
                )
            for name in (card["method"], card["runtime"], *card["sha256"]):
                if not _PLAIN_NAME.fullmatch(name):
                    raise ValueError(f"{name!r} is not a plain name")
            files = {name: (folder / name).read_bytes() for name in card["sha256"]}
            damaged = [name for name, content in files.items() if _sha256(content) != card["sha256"][name]]
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}. {fix}") from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{folder / CARD}: not a model card ({error!r}). {fix}") from None
        if damaged:
            raise InputError(f"{folder / damaged[0]}: the file does not match its checksum. {fix}")
        return cls(card, files)

    def write(self, folder: Path) -> None:
        """Writes the bundle, the card last."""
        checksums = {name: _sha256(content) for name, content in self.files.items()}
        card = {"format": FORMAT, **self.card, "sha256": checksums}
        lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in card.items())
        text = "{\n" + ",\n".join(lines) + "\n}\n"
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            (folder / name).write_bytes(content)
        (folder / CARD).write_text(text)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
