"""TIFF through tifffile's series, with ImageJ's and OME's conventions."""

from invprob.io.tiff.reading import read
from invprob.io.tiff.series import holds_sensor_data
from invprob.io.tiff.writing import write

__all__ = ["holds_sensor_data", "read", "write"]
