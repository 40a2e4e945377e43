"""The one error that users are meant to read."""


class TorchrothError(ValueError):
    """Bad input or a bad setting. The message names the file, the place and the cause."""
