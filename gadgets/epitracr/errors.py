"""The faults that a user can mend. Each message names the cause and the next step."""


class InputError(Exception):
    """A scan, file or peer that cannot be used. The command line exits with status 1."""


class UsageError(InputError):
    """A wrong option or setting. The command line exits with status 2."""
