"""Stops an install that could only fail later, when pip finds no onnxruntime."""

import platform
import sys
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class WordSizeCheck(BuildHookInterface):
    """A dependency's marker sees the kernel's architecture, and cannot tell that Python is a 32-bit program."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if platform.machine() == "aarch64" and sys.maxsize < 2**32:
            sys.exit(
                "This is a 32-bit system on a 64-bit kernel, so pip would look for an onnxruntime that does not exist. "
                "Install the 64-bit Raspberry Pi OS. To stay on this system, without the estimators that need a model, "
                "update pip with 'pip install --upgrade pip', and repeat the install with linux32 before pip: "
                "sudo linux32 /opt/soh-gateway/bin/pip install ."
            )
