"""`streamopt list`."""

import textwrap
from collections.abc import Mapping


def catalogue() -> None:
    """List the algorithms, benchmark problems, indicators, plants, objectives and gain forms."""
    from streamopt.bench import problems
    from streamopt.bench.scores import ALL
    from streamopt.plants import PLANTS
    from streamopt.search.algorithms import DEFAULT, OPTIMIZERS, RESPONSES, label, presets
    from streamopt.search.preference.handlers import HANDLERS
    from streamopt.tuning.forms import FORMS
    from streamopt.tuning.goal import OBJECTIVES

    sections: dict[str, Mapping[str, str | None] | list[str]] = {
        "Algorithms": {
            DEFAULT: "the default",
            "osd-srs": "MOEA-OSD/SRS of Liu et al., one of the pairs",
            "OPTIMIZER-RESPONSE": "any pair of those below; an optimizer's name alone is an algorithm too",
        },
        "Other published algorithms": [label(name) for name in presets() if name != DEFAULT],
        "Optimizers": list(OPTIMIZERS),
        "Responses": [label(f"osd-{name}").removeprefix("osd-") for name in RESPONSES],
        "Preference handlers": list(HANDLERS),
        "Problems": problems.names(),
        "Indicators": {name: indicator.label for name, indicator in ALL.items()},
        "Plants": {name: plant.__doc__ for name, plant in PLANTS.items()},
        "Objectives": OBJECTIVES,
        "Gain forms": FORMS,
    }
    for title, entries in sections.items():
        print(title)
        if isinstance(entries, list):
            text = ", ".join(entry.replace(" ", "\0") for entry in entries)  # a note stays with its name
            print(textwrap.indent(textwrap.fill(text, 98, break_on_hyphens=False), "  ").replace("\0", " "))
            continue
        width = max(map(len, entries))
        for name, description in entries.items():
            print(f"  {name:{width}}  {description or ''}".rstrip())
