"""Errors whose message is meant for the user: the file, the cause and the remedy."""


class AztecfiltError(Exception):
    """The input is bad, or the work failed."""

    exit_status = 1


class BusyError(AztecfiltError):
    """Another process holds a file that this one has to write."""


class WorkerLostError(AztecfiltError):
    """One part of the work kept killing its process. The other parts are worth keeping."""


class UsageError(AztecfiltError):
    """An option or a config key is wrong, whatever the map holds."""

    exit_status = 2


def single_epoch(source: str) -> AztecfiltError:
    return AztecfiltError(
        f"{source} is the only epoch of its field and band, and a light curve needs two or more "
        "separate observations; add another, or use `aztecfilt run`"
    )
