"""Failures that a message can explain, so that the command line prints no traceback."""


class MendataError(Exception):
    """The run could not finish. The command exits with status 1."""


class InputError(MendataError):
    """The data or the settings are at fault; the message says how to fix them. Status 2."""
