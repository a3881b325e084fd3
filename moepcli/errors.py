"""One error type per exit code. Anything else that is raised is a bug and keeps its traceback."""


class MoepError(Exception):
    """A failure that one line explains, such as a full disk. The base of this package's errors.

    Attributes
    ----------
    exit_code : int
        What the command line exits with: 1, or 2 for an `InputError`.

    Examples
    --------
    >>> MoepError("out: no space left on the disk").exit_code
    1
    """

    exit_code = 1


class InputError(MoepError, ValueError):
    """A call or an input that is refused. The message gives the cause and what to do.

    It is also a `ValueError`.

    Examples
    --------
    >>> from moepcli import denoise_hsi
    >>> try:
    ...     denoise_hsi([1.0, 2.0, 3.0])  # not rows x cols x bands
    ... except InputError as error:
    ...     print(error.exit_code)
    2
    """

    exit_code = 2
