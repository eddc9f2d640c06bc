"""What the designs share whose estimands are risks by several horizons."""

from collections.abc import Mapping, Sequence

from kernel_rdr.designs.outline import Curves, Outline
from kernel_rdr.errors import InputError
from kernel_rdr.tables.frames import Name

Contrasts = dict[str, dict[str, float]]


def risk_estimands(
    arms: Sequence[str], contrasts: Contrasts, horizons: Mapping[float, str], time: str, event: Name
) -> tuple[Contrasts, Outline]:
    """Each contrast at each horizon, for chains that are named as `"treated at 120"` is."""
    found = {
        f"{name} at {text}": {f"{arm} at {text}": sign for arm, sign in signs.items()}
        for text in horizons.values()
        for name, signs in contrasts.items()
    }
    lines = {
        name: {horizon: f"{name} at {text}" for horizon, text in horizons.items()}
        for name in (*arms, *contrasts)
    }
    return found, Outline(
        headline=list(lines[next(iter(contrasts), arms[0])].values())[-1],
        rising=[list(lines[arm].values()) for arm in arms],
        curves=Curves("horizon", time, f"Risk of {event}", lines),
        notes=["These are risks of the event by each time. Survival is one minus a risk."],
    )


def both_at_once(event: Name, competing: Name) -> InputError:
    return InputError(
        f"Some row has both {event!r} and the competing event {competing!r} equal to 1. Only one "
        "can come first, so set the other to 0."
    )
