"""Spectra as an ENVI spectral library, which ENVI, QGIS and `spectral` open."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spectral.io.envi import SpectralLibrary

from moepcli.arrays import Floats
from moepcli.io.cube.metadata import Metadata
from moepcli.io.envi.header import braced_list, unbraced


def write_spectral_library(
    folder: Path, name: str, spectra: Floats, names: Sequence[str], metadata: Metadata
) -> list[Path]:
    """Write `name.sli` and `name.hdr` into `folder`, and return both paths.

    `spectra` is names x bands, stored as float32. `metadata` is that of the cube whose bands they
    are on, and gives the wavelengths, their widths and the bad bands.
    """
    if spectra.shape != (len(names), len(metadata.bad_bands)):
        raise ValueError(f"spectra of shape {spectra.shape} are not names x bands")
    header: dict[str, Any] = {
        "spectra names": [*map(_plain, names)],
        "wavelength units": _plain(metadata.wavelength_units or "Unknown"),
    }
    for key, values in (("wavelength", metadata.wavelengths), ("fwhm", metadata.fwhm)):
        if values is not None:
            header[key] = values.tolist()
    if metadata.bad_bands.any():
        header["bbl"] = (~metadata.bad_bands).astype(int).tolist()
    SpectralLibrary(np.asarray(spectra), header).save(str(folder / name))
    return [folder / f"{name}.sli", folder / f"{name}.hdr"]


def _plain(text: str) -> str:
    """One list item in ASCII: `spectral` escapes nothing, and encodes by the locale."""
    item = unbraced(braced_list([text])).translate(str.maketrans("{}µμ", "()uu"))
    return item.encode("ascii", "replace").decode()
