"""Reading a field, which a simulator gives at its own probes or on its mesh, at the measured points."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.outputs import RunFailure

# Two points are the same within this share of each coordinate's range, which allows for printing six digits.
_SAME_POINT = 1e-5
# Values at one point count as the same within this share of their range. Meshes repeat the nodes of their parts.
_SAME_VALUE = 1e-3


def field_at(coordinates: Mapping[str, Array], fields: Mapping[str, Array], places: Array) -> dict[str, Array]:
    """Return some fields at the `places` (points, coordinates), or raise `RunFailure`. Nothing is extrapolated.

    A place that is one of the simulator's points gets its value. Others are interpolated linearly: along each axis of a
    full grid, or else over the Delaunay triangles of the points.
    """
    from scipy.spatial import KDTree

    names = list(coordinates)
    points, values = _as_rows(coordinates, fields)
    low = points.min(axis=0)
    spans = np.ptp(np.vstack([points, places]), axis=0)
    spans = np.maximum(spans, 1e-9 * np.abs(low)) + 1e-300
    points, values = _without_repeats((points - low) / spans, values, names, list(fields), points)
    targets = (places - low) / spans

    distances, nearest = KDTree(points).query(targets, p=np.inf)
    at_places = values[nearest]
    is_between = distances > _SAME_POINT
    if is_between.any():
        at_places[is_between] = _interpolated(points, values, targets[is_between])

    outside = np.flatnonzero(np.isnan(at_places[:, 0]))
    if outside.size:
        raise RunFailure(f"its points do not surround the measured one at {_describe(names, places[outside[0]])}")
    return {name: at_places[:, column] for column, name in enumerate(fields)}


def _as_rows(coordinates: Mapping[str, Array], fields: Mapping[str, Array]) -> tuple[Array, Array]:
    """Return the simulator's points (points, coordinates) and values (points, fields).

    The coordinates have the fields' shape, or each gives one axis of it, in the campaign's order.
    """
    axes = list(coordinates.values())
    shape = next(iter(fields.values())).shape
    if len(shape) > 1 and shape == tuple(axis.size for axis in axes):
        axes = list(np.meshgrid(*axes, indexing="ij"))

    for name, array in [*zip(coordinates, axes, strict=True), *fields.items()]:
        if array.shape != shape and not (name in coordinates and array.size == 1):
            raise RunFailure(f"wrong shape: '{name}' has {array.shape}, but '{next(iter(fields))}' has {shape}")
    points = np.column_stack(
        [np.broadcast_to(axis.squeeze() if axis.size == 1 else axis, shape).ravel() for axis in axes]
    )
    return points, np.column_stack([field.ravel() for field in fields.values()])


def _without_repeats(
    points: Array, values: Array, names: list[str], outputs: list[str], unscaled: Array
) -> tuple[Array, Array]:
    """Return each point once. Raises `RunFailure` if one comes twice with different values."""
    _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    differs = np.abs(values - values[first][group]) > _SAME_VALUE * np.ptp(values, axis=0)
    if differs.any():
        row, column = np.argwhere(differs)[0]
        raise RunFailure(
            f"'{outputs[column]}' has several values at {_describe(names, unscaled[row])}. If another coordinate "
            "tells them apart, add it to `coordinate`, or choose one of its values with `select`"
        )
    return points[first], values[first]


def _interpolated(points: Array, values: Array, targets: Array) -> Array:
    """Interpolate values (points, fields) to some targets, with NaN for those outside. All are scaled alike."""
    from scipy import interpolate, spatial

    varies = np.ptp(points, axis=0) > _SAME_POINT
    is_off_plane = (np.abs(targets - points[0])[:, ~varies] > _SAME_POINT).any(axis=1)
    is_beyond = (targets < points.min(axis=0) - _SAME_POINT) | (targets > points.max(axis=0) + _SAME_POINT)
    points = points[:, varies]
    inside = np.clip(targets[:, varies], points.min(axis=0), points.max(axis=0))

    result = np.full((len(targets), values.shape[1]), np.nan)
    axes = [np.unique(column) for column in points.T]
    if not axes:
        return result
    if np.prod([float(len(axis)) for axis in axes]) == len(points):
        in_grid_order = values[np.lexsort(points.T[::-1])].reshape(*map(len, axes), -1)
        result = interpolate.interpn(axes, in_grid_order, inside)
    else:
        try:
            result = interpolate.LinearNDInterpolator(points, values)(inside)
        except (spatial.QhullError, ValueError):  # The points lie on a slanted line or plane, which surrounds nothing.
            return result
    result[is_off_plane | is_beyond.any(axis=1)] = np.nan
    return np.asarray(result)


def _describe(names: list[str], point: Array) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in zip(names, point, strict=True))
