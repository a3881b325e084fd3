"""GDAL, confined to the files that it is handed."""
