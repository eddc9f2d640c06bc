"""Values as JSON can hold them."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from gpytorch.kernels import Kernel

from kernel_rdr.kernels.modules import kernel_name


def plain(value: Any) -> Any:
    """Dicts, lists, text, finite numbers and None. Settings become a dict with their `type`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping):
        return {str(key): plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [plain(one) for one in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, date | timedelta | Decimal | pd.Interval):  # Levels of a category.
        return str(value)
    if isinstance(value, Kernel):
        return kernel_name(value)
    if is_dataclass(value):
        settings = {field.name: getattr(value, field.name) for field in fields(value)}
        return plain({"type": type(value).__name__, **settings})
    return getattr(value, "__name__", type(value).__name__)  # A penalty's own function.
