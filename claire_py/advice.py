"""Keeps a message from advising an option that the command at hand does not have."""

import re
from collections.abc import Collection

_FLAG = re.compile(r"(?<![^\s(])--[a-z][a-z-]*")


def fitted(message: str, flags: Collection[str] | None) -> str:
    """Drop such remedies from "cause; remedy, or remedy". flags: those that it has, if known."""
    cause, _, remedies = message.rpartition("; ")
    if flags is None or not cause:
        return message

    def applies(remedy: str) -> bool:
        """One that names a command is about that command's options."""
        return "`" in remedy or all(flag in flags for flag in _FLAG.findall(remedy))

    kept = ", or ".join(filter(applies, remedies.split(", or ")))
    return f"{cause}; {kept}" if kept else cause
