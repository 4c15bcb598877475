"""`streamopt init`."""


def init() -> None:
    raise NotImplementedError
