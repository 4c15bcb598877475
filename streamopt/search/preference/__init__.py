"""Preferences: a sphere in objective space, and the handlers that draw a search into it."""

from streamopt.search.preference.sphere import Sphere

__all__ = ["Sphere"]
