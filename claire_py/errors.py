"""Failures that users can act on. Every rank raises them together, so none is left waiting."""


class ClaireError(Exception):
    """The work could not be done. The message is one line: the cause, then the remedy."""


class InputError(ClaireError, ValueError):
    """A file or an option cannot be used as given."""


class AlignmentError(ClaireError):
    """A strict registration ended, but its result does not look aligned."""


class StoppedError(ClaireError):
    """A signal has asked for an end. What a resumed run can use is kept."""


def status_of(error: ClaireError) -> int:
    """Return that with which a command exits."""
    return 2 if isinstance(error, InputError) else 3 if isinstance(error, AlignmentError) else 1


class GpuMemoryError(MemoryError):
    """A GPU's memory has run out, on this rank and perhaps on no other."""
