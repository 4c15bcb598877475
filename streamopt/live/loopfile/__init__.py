"""Loop files: what the service is told about a loop."""

from streamopt.live.loopfile.loop import Loop, filtered, load_loop

__all__ = ["Loop", "filtered", "load_loop"]
