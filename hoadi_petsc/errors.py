"""What the package raises. In a collective call, every rank raises the same one."""


class HoadiError(Exception):
    """A failure whose message is written for the user."""


class InputError(HoadiError, ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class SolveError(HoadiError, RuntimeError):
    """The solve failed or blew up, so there is no price."""


class WriteError(HoadiError, OSError):
    """A file could not be written. What stood at its path is untouched."""


class Stopped(HoadiError):
    """The run stopped at its wall limit or on a signal, and left a checkpoint to resume from."""


class Interrupted(HoadiError):
    """Ctrl-C reached a refinement of the `hoadi` command. The library raises KeyboardInterrupt instead."""
