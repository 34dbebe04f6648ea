"""Expected failures. Each message is one line with the cause and the remedy."""


class TrnnmError(Exception):
    """A failure that the user can act on, with the exit status that it maps to."""

    exit_status = 1


class UsageError(TrnnmError, ValueError):
    """Options that are wrong in themselves, or together."""

    exit_status = 2


class InputError(TrnnmError, ValueError):
    """An input or mask that is missing, unreadable, unsuitable or past a limit."""

    exit_status = 3


class OutputError(TrnnmError):
    """An output that cannot be written."""

    exit_status = 4
