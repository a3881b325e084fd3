"""Photographs of one face or object under changing light, freed of shadows and occluders."""

from moepcli.tasks.faces.api import FaceResult, model_faces

__all__ = ["FaceResult", "model_faces"]
