"""The coordinate system of a CF grid mapping that has only parameters.

GDAL knows nearly all of the CF projections, so it translates, on a tiny file in memory.
"""

import io
from collections.abc import Mapping

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from scipy.io import netcdf_file

from moepcli.io.gdal.georeference import place_of
from moepcli.io.gdal.session import in_memory, open_raster

_ANGULAR_AXES = {
    "latitude_longitude": (("latitude", "degrees_north"), ("longitude", "degrees_east")),
    "rotated_latitude_longitude": (("grid_latitude", "degrees"), ("grid_longitude", "degrees")),
}
_PROJECTED_AXES = (("projection_y_coordinate", "m"), ("projection_x_coordinate", "m"))
_SINUSOIDAL_TERMS = {
    "longitude_of_projection_origin": "lon_0",
    "longitude_of_central_meridian": "lon_0",
    "false_easting": "x_0",
    "false_northing": "y_0",
    "earth_radius": "R",
    "semi_major_axis": "a",
    "inverse_flattening": "rf",
}


def crs_of_grid_mapping(parameters: Mapping[str, str | tuple[float, ...]]) -> str | None:
    """WKT or a PROJ string, in metres or degrees; None if GDAL does not know the mapping."""
    if parameters["grid_mapping_name"] == "sinusoidal":
        return _sinusoidal(parameters)
    try:
        with (
            in_memory({"x.nc": _stand_in(parameters)}) as files,
            open_raster(files["x.nc"].name, driver="netCDF") as dataset,
        ):
            # Of a projection that it does not know, GDAL keeps the ellipsoid, in degrees.
            is_angular = parameters["grid_mapping_name"] in _ANGULAR_AXES
            is_known = dataset.crs and (is_angular or dataset.crs.is_projected)
            return place_of(dataset).crs if is_known else None
    except (RasterioError, CPLE_BaseError):
        return None


def _sinusoidal(parameters: Mapping[str, str | tuple[float, ...]]) -> str:
    """MODIS's grid, which GDAL 3.10 does not read from parameters."""
    terms = [
        f"+{term}={value[0]!r}"
        for name, term in _SINUSOIDAL_TERMS.items()
        if isinstance(value := parameters.get(name), tuple) and value[0]
    ]
    return " ".join(["+proj=sinu", *terms, "+units=m"])


def _stand_in(parameters: Mapping[str, str | tuple[float, ...]]) -> bytes:
    stream = io.BytesIO()
    with netcdf_file(stream, "w") as file:
        file.Conventions = "CF-1.8"
        axes = _ANGULAR_AXES.get(str(parameters["grid_mapping_name"]), _PROJECTED_AXES)
        for name, (standard_name, units) in zip("yx", axes, strict=True):
            file.createDimension(name, 3)
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.standard_name, axis.units = range(3), standard_name, units
        mapping = file.createVariable("crs", "i", ("x",))
        for key, value in parameters.items():
            # Not setattr, by which a parameter called `data` would replace the variable's own.
            mapping._attributes[key] = value if isinstance(value, str) else np.array(value)
        file.createVariable("values", "i", ("y", "x")).grid_mapping = "crs"
        file.flush()
        return stream.getvalue()
