"""The coordinate system of a CF grid mapping that has only parameters.

GDAL knows every projection of the CF conventions, so it translates, on a tiny file in memory.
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


def crs_of_grid_mapping(parameters: Mapping[str, str | tuple[float, ...]]) -> str | None:
    """WKT, in metres or degrees; None if GDAL does not know the mapping."""
    try:
        with (
            in_memory({"x.nc": _stand_in(parameters)}) as files,
            open_raster(files["x.nc"].name, driver="netCDF") as dataset,
        ):
            return place_of(dataset).crs
    except (RasterioError, CPLE_BaseError):
        return None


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
