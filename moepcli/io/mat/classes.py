"""What every version of MATLAB's files shares: its classes, and cubes kept as bands x pixels."""

from dataclasses import replace

from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.reader import ReadOptions
from moepcli.io.variables.catalog import Variable, candidates, choose_array, listing, named_array
from moepcli.io.variables.container import ContainerCube

# MATLAB's name of each class, then the format's codes for the class and for its values.
CLASSES = {
    "float64": ("double", 6, 9),
    "float32": ("single", 7, 7),
    "int8": ("int8", 8, 1),
    "uint8": ("uint8", 9, 2),
    "int16": ("int16", 10, 3),
    "uint16": ("uint16", 11, 4),
    "int32": ("int32", 12, 5),
    "uint32": ("uint32", 13, 6),
    "int64": ("int64", 14, 12),
    "uint64": ("uint64", 15, 13),
}
_SIZE_NAMES = (("nrow", "ncol"), ("nrows", "ncols"), ("n_rows", "n_cols"), ("lines", "samples"))


def preamble(text: str, version: int) -> bytes:
    """The 128 bytes that start a little-endian file."""
    return text.encode().ljust(116) + bytes([0] * 9 + [version]) + b"IM"


class MatCube(ContainerCube):
    format = "mat"
    title = "MAT"

    def _choose(self, options: ReadOptions) -> tuple[Variable, tuple[int, int] | None]:
        """The variable, and the picture's rows and columns if it is a matrix of pixels."""
        size = self._stated_size()
        if options.dataset:
            matrices = [named_array(self.path, self.catalog, options.dataset)]
        else:
            matrices = [] if candidates(self.catalog) else list(self.catalog.variables.values())
        matrices = [v for v in matrices if v.is_numeric and len(v.shape) == 2 and min(v.shape) > 1]
        if not matrices:
            return choose_array(self.path, self.catalog, options.dataset), None
        fitting = [v for v in matrices if size and size[0] * size[1] in v.shape]
        if not fitting:
            cause = "nRow * nCol matches no axis of" if size else "no nRow and nCol give a shape to"
            raise InputError(
                f"{self.path}: found no 3-D array, and {cause} {listing(matrices)}; "
                "save a rows x cols x bands array, or the picture's size as nRow and nCol"
            )
        # Unmixing sets keep abundances, one row a material, beside the spectra.
        named = [v for v in fitting if v.leaf in ("Y", "V")]
        if len(named or fitting) > 1:
            raise InputError(
                f"{self.path}: holds several matrices of pixels, {listing(fitting)}; "
                "choose one with --dataset"
            )
        return (named or fitting)[0], size

    def _stated_size(self) -> tuple[int, int] | None:
        scalars = {
            v.key: v for v in self.catalog.variables.values() if v.is_numeric and v.size == 1
        }
        for names in _SIZE_NAMES:
            if all(name in scalars for name in names):
                rows, cols = (float(scalars[name].load().item()) for name in names)
                if rows >= 1 <= cols and rows.is_integer() and cols.is_integer():
                    return int(rows), int(cols)
        return None

    def _adopt_matrix(
        self, variable: Variable, size: tuple[int, int], options: ReadOptions
    ) -> None:
        """Pixels run down the columns of the picture, as everything does in MATLAB."""
        limits.check_whole(self.path, "the matrix", variable.shape, variable.dtype.itemsize)
        bands_first = variable.shape[1] == size[0] * size[1]
        shape = (-1, *size) if bands_first else (*size, -1)
        cube = variable.load().reshape(shape, order="F")
        rule = "brc" if bands_first else "rcb"
        self._adopt(Variable.of(variable.name, cube), cube, replace(options, axes=None), rule=rule)
        self.parts = [variable]
