"""`streamopt check`."""


def check() -> None:
    raise NotImplementedError
