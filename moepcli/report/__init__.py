"""report.html: a job feeds a preview while it streams, and the page is drawn from that.

A preview's memory is bounded whatever the input's size.
"""

from moepcli.report.cube_preview import CubePreview
from moepcli.report.picture_previews import FacePreview, VideoPreview
from moepcli.report.synth_preview import DensityCurves, SynthPreview, Table

Preview = CubePreview | FacePreview | VideoPreview | SynthPreview

__all__ = [
    "CubePreview",
    "DensityCurves",
    "FacePreview",
    "Preview",
    "SynthPreview",
    "Table",
    "VideoPreview",
]
