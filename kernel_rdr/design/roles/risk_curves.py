"""What the designs share whose estimands are risks by several horizons."""

from collections.abc import Mapping, Sequence
from functools import partial

from kernel_rdr.design.question import Axis, Estimand, Question
from kernel_rdr.errors import InputError
from kernel_rdr.tables.frames import Name

Contrasts = dict[str, dict[str, float]]


def risk_question(
    title: str,
    arms: Sequence[str],
    contrasts: Contrasts,
    horizons: Mapping[float, str],
    time: str,
    event: Name,
) -> Question:
    """Each arm's risk and each contrast at each horizon. A chain is named as `"treated at 120"`."""
    risks, differences = list[Estimand](), []
    for time_point, text in horizons.items():
        point = partial(Estimand, position=time_point)
        risks += [point(f"{arm} at {text}", curve=arm, risk=True, limits=(0, 1)) for arm in arms]
        for name, signs in contrasts.items():
            sides = {f"{arm} at {text}": sign for arm, sign in signs.items()}
            differences.append(point(f"{name} at {text}", sides, curve=name))
    return Question(
        title,
        [*risks, *differences],
        headline=f"{next(iter(contrasts), arms[0])} at {horizons[max(horizons)]}",
        axis=Axis("horizon", time, f"Risk of {event}"),
        notes=["These are risks of the event by each time. Survival is one minus a risk."],
    )


def both_at_once(event: Name, competing: Name) -> InputError:
    return InputError(
        f"Some row has both {event!r} and the competing event {competing!r} equal to 1. Only one "
        "can come first, so set the other to 0."
    )
