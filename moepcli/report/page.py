"""The page: one file, with everything in it, and all text escaped."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from moepcli.report import CubePreview, FacePreview, Preview, SynthPreview, VideoPreview
from moepcli.report.cube_section import cube_section
from moepcli.report.fit_charts import Summary, fit_charts
from moepcli.report.picture_sections import face_section, video_section
from moepcli.report.synth_section import synth_section

_LAYOUTS: dict[type, tuple[str, Callable[[Any, Summary], dict[str, Any]]]] = {
    CubePreview: ("cube.html", cube_section),
    FacePreview: ("faces.html", face_section),
    VideoPreview: ("video.html", video_section),
    SynthPreview: ("synth.html", synth_section),
    type(None): ("page.html", lambda _, summary: {"fit": fit_charts(summary, None)}),
}


def write_report(path: Path, summary: Summary, preview: Preview | None, command_line: str) -> None:
    """`summary` holds plain JSON values, as in summary.json."""
    template, section = _LAYOUTS[type(preview)]
    with np.errstate(all="ignore"):
        content = section(preview, summary)
    templates = Environment(
        loader=PackageLoader("moepcli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    source = summary["input"]
    page = templates.get_template(template).render(
        content,
        summary=summary,
        source=source,
        title=Path(source["path"]).absolute().name if source else "Synthetic experiments",
        command_line=command_line,
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")
