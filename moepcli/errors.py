"""One error type per exit code. Anything else that is raised is a bug and keeps its traceback."""


class MoepError(Exception):
    """A failure that one line explains, such as a full disk."""

    exit_code = 1


class InputError(MoepError, ValueError):
    """A call or an input that is refused. The message gives the cause and what to do."""

    exit_code = 2
