"""The failures a caller can act on, each with its exit code."""


class TrainerError(Exception):
    """A failure whose message is all the user needs: the command line prints it without a traceback."""

    exit_code = 1


class InputError(TrainerError, ValueError):
    """Bad data or config. The message names the file, column, row and cure; nothing was overwritten."""

    exit_code = 2


class PreemptedError(TrainerError):
    """A signal stopped the fit after it saved a checkpoint. The same call resumes."""

    exit_code = 75


NOT_CONVERGED_EXIT_CODE = 3
