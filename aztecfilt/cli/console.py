"""How a command meets its process: signals, exit status, logs, progress and stdout."""

import contextlib
import logging
import os
import shlex
import signal
import sys
from collections.abc import Iterable
from typing import Any

import click

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.runtime.startup import with_roomy_stack

log = logging.getLogger("aztecfilt")


class Stopped(BaseException):
    """A signal asked the process to end. It unwinds the stack, so that files are cleared away."""


def _stop(number: int, frame: object) -> None:
    raise Stopped(number)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        _write(prefix + self.format(record), error=True)


def _write(text: str, error: bool) -> None:
    """A reader that has gone away is no reason to lose the work."""
    if (stream := sys.stderr if error else sys.stdout) is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        if error and stream.isatty():
            stream.write("\r\x1b[K")  # Over any progress bar, which then redraws itself.
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError as failure:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not error and not isinstance(failure, BrokenPipeError):
            raise AztecfiltError(
                f"cannot write to stdout: {failure.strerror}; check where it goes"
            ) from None


def set_verbosity(quiet: bool, verbose: bool) -> None:
    log.setLevel(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO)


def command_line() -> str:
    return shlex.join(["aztecfilt", *click.get_current_context().obj])


def say(text: str, always: bool = False) -> None:
    """Print a result, unless -q was given."""
    if always or log.isEnabledFor(logging.INFO):
        _write(text, error=False)


def progress(items: Iterable[Any], label: str, total: int | None) -> Iterable[Any]:
    if not (log.isEnabledFor(logging.INFO) and sys.stderr and sys.stderr.isatty()):
        return items
    from tqdm import tqdm

    return tqdm(items, label, total, leave=False, delay=0.3)


@with_roomy_stack
def exit_status(command: click.Command, arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    log.handlers, log.propagate = [_Handler()], False
    set_verbosity(quiet=False, verbose=False)
    stops = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    # nohup's choice to ignore a hang-up stands.
    numbers = [n for n in stops if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, _stop) for number in numbers}
    try:
        return command.main(arguments, "aztecfilt", standalone_mode=False, obj=arguments) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except AztecfiltError as error:
        log.error("%s", error)
        return error.exit_status
    except Stopped as stop:
        log.error("stopped by %s", signal.Signals(stop.args[0]).name)
        return 128 + stop.args[0]
    except MemoryError:
        log.error("out of memory; give a lower --max-memory, so that the map is worked in tiles")
        return 1
    except Exception as error:
        # A signal that lands inside an import or a compiled callback comes back wrapped.
        if isinstance(stopped := error.__cause__ or error.__context__, Stopped):
            return 128 + stopped.args[0]
        log.error(
            "unexpected %s: %s; this is a fault in aztecfilt, so please report it with the output "
            "of -v",
            type(error).__name__,
            error,
            exc_info=log.isEnabledFor(logging.DEBUG),
        )
        return 1
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
