"""R's own files: `.rds` with one data frame, and `.RData` with any objects."""

import warnings
from typing import Any

import pandas as pd

from kernel_rdr.errors import InputError, listing
from kernel_rdr.extras import optional
from kernel_rdr.files.spelling import Request, position_of

MARK = b"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n"


def r_frame(data: bytes, request: Request) -> pd.DataFrame:
    """Of several data frames, `sheet` names one, or else the wanted columns do."""
    rdata = optional("rdata", "files", "Reading a file of R")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of each class that it takes for its base class.
        parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
        found: Any = rdata.conversion.convert(parsed, default_encoding=request.encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"data": found}
    frames = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    if not frames:
        raise InputError("it holds no data frame. In R, save as.data.frame() of the object.")
    names = list(frames)
    if request.sheet is not None:
        names = [names[position_of(request.sheet, names, "data frame")]]
    best = max(request.matches(list(frames[name])) for name in names)
    if len(names := [n for n in names if request.matches(list(frames[n])) == best]) > 1:
        raise InputError(f"it holds the data frames {listing(names)}. Choose one with sheet=.")
    return frames[names[0]].reset_index(drop=True)
