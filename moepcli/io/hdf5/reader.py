"""Reading HDF5 and NetCDF-4."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.metadata import warn_if_undescribed
from moepcli.io.cube.reader import ReadOptions
from moepcli.io.hdf5.eos import EosGrid
from moepcli.io.hdf5.file import is_netcdf, is_prefilled, open_hdf5, read_catalog, stored_block
from moepcli.io.hdf5.hyperspy import spectral_axis
from moepcli.io.hdf5.products import PRISMA_AXES, Prisma, SplitRadiance, known_cubes, neon_bad_bands
from moepcli.io.variables.catalog import Variable, choose_array
from moepcli.io.variables.container import ContainerCube
from moepcli.io.variables.metadata import Surroundings, with_wavelengths


class Hdf5Cube(ContainerCube):
    format = "hdf5"
    title = "HDF5"
    prisma: Prisma | None = None

    def own_writer(self, format: str) -> str | None:
        if format == "netcdf" and self.is_netcdf and self.axes.order == "brc":
            return "hdf5.netcdf.NetCdfCopyWriter"
        return "hdf5.copy.Hdf5CopyWriter" if format == "hdf5" else None

    def _open(self, options: ReadOptions) -> None:
        self.file = self._resources.enter_context(open_hdf5(self.path))
        catalog = self.catalog = read_catalog(self.path, self.file)
        self.is_netcdf = is_netcdf(self.path, catalog)
        chosen = choose_array(self.path, catalog, options.dataset) if options.dataset else None
        known = known_cubes(catalog)
        if parts := Prisma.find(catalog, chosen):
            self._adopt_prisma(parts, options)
        elif not (chosen or known) and (parts := SplitRadiance.find(catalog)):
            source = SplitRadiance(parts, [self.file[part.name] for part in parts])
            self._adopt(source.variable, source, options, rule="rcb", block=self._block(parts))
        else:
            cube = chosen or (
                known[0] if len(known) == 1 else choose_array(self.path, catalog, None)
            )
            rule = "rcb" if any(cube is other for other in known) and not cube.dimensions else None
            rule, axis = spectral_axis(catalog, cube) or (rule, None)
            if grid := EosGrid.holding(catalog, cube):
                rule = grid.axes(cube)
            self._adopt(cube, self.file[cube.name], options, rule=rule, block=self._block([cube]))
            if grid:
                self._place_on(grid)
            if axis and axis.is_numeric and axis.size == self.shape[2] and self.axes.order == rule:
                self.metadata = with_wavelengths(self.metadata, axis)
        if known or SplitRadiance.find(catalog):
            bad = self.metadata.bad_bands | neon_bad_bands(catalog, self.parts[0], self.metadata)
            self.metadata = replace(self.metadata, bad_bands=bad)
        if self.prisma or any(cube.name == self.dataset for cube in known):
            is_scaled = self.dtype.kind != "f"
            warn_if_undescribed(
                self.metadata.tidied(), "the file", self.warnings, is_scaled=is_scaled
            )

    def _is_prefilled(self, variable: Variable) -> bool:
        is_stored = variable.name in self.catalog.variables
        return self.is_netcdf and is_stored and is_prefilled(self.file[variable.name])

    def _place_on(self, grid: EosGrid) -> None:
        """A stated EPSG code is more exact than GCTP's terms. CF's coordinates come before both."""
        place, own = grid.place(self.shape), self.metadata.place
        if own.transform:
            return
        if not place:
            unread = None if own.gcps else "the HDF-EOS grid"
            self.metadata = replace(self.metadata, unread_place=unread)
            return
        code = Surroundings(self.catalog, self.parts[0]).number("epsg_code")
        crs = f"EPSG:{code:.0f}" if code else place.crs
        unread = None if crs else "the projection of the HDF-EOS grid"
        self.metadata = replace(self.metadata, place=replace(place, crs=crs), unread_place=unread)

    def _adopt_prisma(self, parts: list[Variable], options: ReadOptions) -> None:
        prisma = self.prisma = Prisma(self.catalog, parts, [self.file[p.name] for p in parts])
        fixed = replace(options, axes=options.axes if options.axes == PRISMA_AXES else None)
        self._adopt(prisma.variable, prisma, fixed, rule=PRISMA_AXES, block=self._block(parts))
        self.parts, self.dataset = parts, " + ".join(part.name for part in parts)
        place = prisma.place() or self.metadata.place
        unread = None if place else self.metadata.unread_place
        self.metadata = replace(self.metadata, masked=True, place=place, unread_place=unread)

    def _block(self, parts: list[Variable]) -> tuple[int, ...] | None:
        blocks = [stored_block(self.path, self.file[part.name]) for part in parts]
        return blocks[0]

    def _hidden(self, start: int, stored: Array) -> Array | None:
        # PRISMA marks pixels outside the scene by zeros in every band.
        return np.asarray(~stored.any(axis=2)) if self.prisma else None
