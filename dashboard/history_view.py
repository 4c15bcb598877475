"""A view."""

from .feed import Feed


def show(feed: Feed, name: str) -> None:
    pass
