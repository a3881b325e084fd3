"""GeoTIFF, through GDAL."""
