"""Conversions from the units in which data are recorded to those of a domain."""

import re
from typing import Literal, get_args

import numpy as np
import torch

from scorematch.estimation.rows import check_inside
from scorematch.inputs import KeptRows
from scorematch.rules.domains import Torus
from scorematch.rules.domains.views import unit_vectors
from scorematch.validators import check_choice

Conversion = Literal["degrees", "latitude_longitude", "unit_length", "proportions", "log"]


def converted_columns(columns: list[str], convert: Conversion | None) -> list[str]:
    """The names of the columns after the conversion."""
    if convert == "latitude_longitude":
        return ["x", "y", "z"]
    return columns


def convert_rows(rows: KeptRows, convert: Conversion | None) -> KeptRows:
    """The rows (n, d) after the conversion, in float64. With None they stay as they are."""
    if convert is None:
        return rows
    check_choice("conversion", convert, get_args(Conversion))
    x = rows.values.detach().double().cpu().numpy()
    if convert == "latitude_longitude" and is_longitude_first(rows.columns):
        x = x[:, ::-1]
    # The check below names the row, which NumPy's own warning would not.
    with np.errstate(all="ignore"):
        x = _convert(x, convert)
    failed = np.flatnonzero(~np.isfinite(x).all(1))
    if len(failed):
        row = rows.source_position(int(failed[0]))
        fault = "a value that is not positive" if convert == "log" else "only zeros"
        raise ValueError(f"convert={convert} fails on row {row} (counting from 0), which has {fault}.")
    values = torch.from_numpy(x).contiguous().to(rows.values.device)
    return rows._replace(values=values, columns=converted_columns(rows.columns, convert))


def on_circle(rows: KeptRows) -> KeptRows:
    """One column of angles in radians as unit vectors (cos, sin). Wider rows stay as they are."""
    if rows.values.shape[1:] != (1,):
        return rows
    check_inside(Torus(), rows)
    angles = rows.values.double()
    return rows._replace(values=torch.cat([angles.cos(), angles.sin()], 1), columns=["cos", "sin"])


def _convert(x: np.ndarray, convert: Conversion) -> np.ndarray:
    if convert == "degrees":
        return np.radians(x)
    if convert == "latitude_longitude":
        return _points_on_sphere(x)
    if convert == "unit_length":
        return x / np.linalg.norm(x, 2, axis=1, keepdims=True)
    if convert == "proportions":
        return x / np.linalg.norm(x, 1, axis=1, keepdims=True)
    return np.log(x)


def _points_on_sphere(degrees: np.ndarray) -> np.ndarray:
    if degrees.shape[1] != 2 or np.abs(degrees[:, 0]).max() > 90:
        raise ValueError(
            "convert=latitude_longitude needs two columns of degrees, the first between -90 and 90. "
            "Select the latitude and the longitude in that order, as data.columns=[lat,long] does in the command."
        )
    return unit_vectors(torch.tensor(degrees.copy())).numpy()


def is_latitude(name: str) -> bool:
    """Whether a column's name says that it is a latitude, as "LAT" and "decimalLatitude" do."""
    return bool(re.search(r"latitud|(?<![a-z])lat(?![a-z])", _in_words(name)))


def is_longitude(name: str) -> bool:
    """Whether a column's name says that it is a longitude."""
    return bool(re.search(r"longitud|(?<![a-z])(lon|long|lng)(?![a-z])", _in_words(name)))


def _in_words(name: str) -> str:
    """The name in lower case, with the words of "pickupLon" or "GPSLat" apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", name).lower()


def is_longitude_first(columns: list[str]) -> bool:
    """Whether the names of two columns say that they are not in the usual order."""
    if len(columns) != 2:
        return False
    # A name such as "long_beach_lat" has both words, and leaves it to the other.
    first, second = (is_longitude(name) - is_latitude(name) for name in columns)
    return first > second
