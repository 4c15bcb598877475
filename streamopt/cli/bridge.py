"""`streamopt bridge`."""


def bridge() -> None:
    raise NotImplementedError
