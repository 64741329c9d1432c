"""Time series: ordering the rows, and finding the steps between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bridgemodels._common.messages import check_number, listing, plain, warn
from bridgemodels._common.types import Floats, Indices, Mask
from bridgemodels._data.frames import as_numbers, get_column, is_text, plain_column, row_label
from bridgemodels._data.rows import aligned, require_finite

_DAY = 86_400.0
_UNITS = {
    "second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY,
    "month": 365.25 * _DAY / 12, "quarter": 365.25 * _DAY / 4, "year": 365.25 * _DAY,
}  # fmt: skip
_ABBREVIATIONS = {"s": "second", "min": "minute", "h": "hour", "D": "day", "W": "week", "Y": "year"}


@dataclass(frozen=True)
class Timeline:
    """The rows in order of trajectory and time."""

    order: Indices
    times: Floats
    #: The time from each row to the next, and whether the two are in one trajectory.
    steps: Floats
    continues: Mask
    #: The trajectory of each row, numbered from 0.
    trajectories: Indices
    #: With dates: the unit of time, its seconds, and each row's stamp.
    unit: str | None = None
    seconds: float = 1.0
    stamps: pd.DatetimeIndex | None = None


def _unit_in_seconds(unit: Any) -> tuple[str, float]:
    name = _ABBREVIATIONS.get(unit, str(unit).lower().removesuffix("s"))
    if name in _UNITS:
        return name, _UNITS[name]
    try:
        seconds = pd.Timedelta(unit).total_seconds() if not np.isreal(unit) else 0.0
    except ValueError:
        seconds = 0.0
    if not seconds > 0:
        raise ValueError(f"time_unit={unit!r} is no duration. Use {listing(_UNITS)}, or '15min'.")
    return str(unit), seconds


def _labels(value: Any, frame: pd.DataFrame, argument: str) -> pd.Series:
    if not isinstance(value, str):
        return aligned(value, frame.index, argument)
    if value not in frame.columns and value in frame.index.names:
        return frame.index.get_level_values(value).to_series(frame.index)
    return get_column(frame, value)


def _parse_stamps(column: pd.Series, label: str) -> pd.Series:
    """Numbers, dates or durations. Of text, only ISO dates are free of doubt."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(column), column.index)
    column = plain_column(column.astype(object) if column.dtype == "category" else column)
    if not is_text(column):
        return column
    text = column.dropna().astype(str).str.strip()
    is_iso = text.str.match(r"\d{4}-\d\d(-\d\d|$)").to_numpy(dtype=bool)
    if not is_iso.all():
        raise ValueError(
            f"{label} is text, such as {text.iloc[is_iso.argmin()]!r}. Convert it with "
            "pandas.to_datetime(..., format=...) if it holds dates, or else to numbers."
        )
    cleaned = column.map(lambda value: str(value).strip(), na_action="ignore")
    has_zone = bool(text.str.contains(r"(?:Z|:\d\d[-+]\d\d:?\d\d)$").any())
    try:
        return pd.to_datetime(cleaned, format="ISO8601", utc=has_zone)
    except ValueError as error:
        raise ValueError(f"{label} has a value that is no date. Correct it: {error}") from None


def _stamps_of(frame: pd.DataFrame, dt: Any, time: Any) -> tuple[pd.Series | None, str]:
    if dt is not None and time is not None:
        raise ValueError("Pass dt or time, not both: the steps would be given twice.")
    if time is not None:
        label = f"The time column {time!r}" if isinstance(time, str) else "time"
        return _parse_stamps(_labels(time, frame, "time"), label), label
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return _parse_stamps(frame.index.to_series(), "The index"), "The index"
    if dt is None:
        raise ValueError(
            "The time between rows is unknown. Pass dt= for a constant step, or time= with the "
            "column of times, or give the data a DatetimeIndex."
        )
    return None, ""


def _trajectory_codes(frame: pd.DataFrame, trajectory: Any, empty: Mask) -> Indices:
    if trajectory is None:
        return np.zeros(len(frame), dtype=np.intp)
    codes = pd.factorize(_labels(trajectory, frame, "trajectory"))[0]
    if (unknown := (codes < 0) & ~empty).any():
        row = row_label(frame.index, unknown.argmax())
        raise ValueError(f"The trajectory is missing at row {row}. Fill it in, or drop the row.")
    # An empty row is a gap in the trajectory that comes before it.
    return codes[np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), 0))].clip(0)


def read_timeline(
    frame: pd.DataFrame, dt: Any, time: Any, trajectory: Any, time_unit: Any, empty: Mask
) -> Timeline:
    """`empty` marks the rows that have no state at all."""
    if not len(frame):
        raise ValueError("The data have no rows. Check the file.")
    stamps, label = _stamps_of(frame, dt, time)
    codes = _trajectory_codes(frame, trajectory, empty)
    is_dated = stamps is not None and stamps.dtype.kind in "mM"
    if time_unit is not None and (dt is not None or not is_dated):
        raise ValueError("time_unit converts dates, and the steps here are numbers. Leave it out.")
    if stamps is None:
        order = np.argsort(codes, kind="stable")
        return _evenly_spaced(order, codes[order], dt)
    unit, seconds = _unit_in_seconds(time_unit or "day") if is_dated else (None, 1.0)
    times = ((stamps - stamps.min()).dt.total_seconds() / seconds) if is_dated else stamps
    values = as_numbers(times, label)
    known = np.flatnonzero(~np.isnan(values))
    require_finite(values[known], label, frame.index[known])
    order = known[np.lexsort([values[known], codes[known]])]
    steps, continues = np.diff(values[order]), np.diff(codes[order]) == 0
    if (repeated := continues & (steps == 0)).any():
        raise ValueError(
            f"{label} repeats the stamp {plain(stamps.iloc[order[repeated.argmax()]])}. Drop or "
            "average the repeated rows, or pass trajectory= if they are separate series."
        )
    if dt is not None:
        _warn_if_uneven(steps[continues])
        return _evenly_spaced(order, codes[order], dt)
    dates = pd.DatetimeIndex(stamps.iloc[order]) if stamps.dtype.kind == "M" else None
    return Timeline(order, values[order], steps, continues, codes[order], unit, seconds, dates)


def _evenly_spaced(order: Indices, codes: Indices, dt: Any) -> Timeline:
    check_number("dt", dt, 0, np.inf)
    places = np.arange(len(order)) - np.searchsorted(codes, codes)
    return Timeline(
        order, places * float(dt), np.full(len(order) - 1, float(dt)), np.diff(codes) == 0, codes
    )


def _warn_if_uneven(days: Floats) -> None:
    usual = np.median(days) if len(days) else 0.0
    # Weekends and holidays are no gaps in trading days.
    if len(days) and days.max() > (5.5 if usual == 1 else 1.5) * usual:
        warn(
            f"dt treats the rows as evenly spaced, but the index has a step of {days.max():.4g} "
            f"days beside the usual {usual:.4g}. Leave out dt to take the steps from the dates."
        )
