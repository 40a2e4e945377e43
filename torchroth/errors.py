"""The error and the warning that users are meant to read."""


class TorchrothError(ValueError):
    """Bad input or a bad setting. The message names the file, the place and the cause."""


class FitWarning(UserWarning):
    """A reason to doubt a fit, such as chains that have not converged."""
