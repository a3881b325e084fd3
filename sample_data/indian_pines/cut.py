"""Cut the sample scene from the copy of Indian Pines that `tensorly` ships.

pip install tensorly && python sample_data/indian_pines/cut.py
"""

from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

ROWS, COLS = slice(0, 86), slice(0, 86)
HEADER = """\
ENVI
description = {{
  Indian Pines, AVIRIS, 12 June 1992: the top left corner of the 200-band scene.
  Baumgardner, Biehl and Landgrebe, doi:10.4231/R7RX991C, CC BY 3.0.}}
samples = {cols}
lines = {rows}
bands = {bands}
header offset = 0
file type = ENVI Standard
data type = 12
interleave = bsq
byte order = 0
sensor type = AVIRIS
wavelength units = Nanometers
wavelength = {{
 {wavelengths}}}
"""


def main() -> None:
    scene = load_indian_pines()
    cube = np.asarray(scene.tensor)[ROWS, COLS].astype("<u2")
    rows, cols, bands = cube.shape
    values = [f"{wavelength:g}" for wavelength in scene.ticks[1]]
    wavelengths = ",\n ".join(", ".join(values[i : i + 10]) for i in range(0, bands, 10))
    header = HEADER.format(rows=rows, cols=cols, bands=bands, wavelengths=wavelengths)
    folder = Path(__file__).parent
    (folder / "indian_pines.hdr").write_text(header, encoding="ascii")
    (folder / "indian_pines.img").write_bytes(cube.transpose(2, 0, 1).tobytes())


if __name__ == "__main__":
    main()
