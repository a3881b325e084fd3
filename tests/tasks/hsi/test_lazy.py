"""dask arrays and tables in `denoise_hsi`."""

import dask
import dask.array
import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from moepcli import InputError, denoise_hsi
from moepcli.tasks.hsi.foreign import as_cube
from tests.cli.inputs import clean_and_noisy

CLEAN, NOISY = clean_and_noisy("denoise-hsi", rows=96)


def test_a_lazy_result_is_the_one_in_memory_and_reads_only_when_asked():
    reads = []

    def counted(block):
        reads.append(block.shape)
        return block

    values = dask.array.from_array(NOISY, (16, 10, 24)).map_blocks(counted, meta=NOISY[:0])
    cube = xarray.DataArray(values, dims=("y", "x", "band")).transpose("band", "y", "x")
    lazy = denoise_hsi(cube, lazy=True, memory=1 << 16, uncertainty=True)
    eager = denoise_hsi(cube, uncertainty=True)
    assert len(lazy.restored.chunks[1]) > 1
    assert lazy.summary["rank"] == eager.summary["rank"]
    assert lazy.summary["audited_rows"]
    reads.clear()
    lazy.restored.isel(y=0).compute()
    assert 0 < len(reads) < values.npartitions
    names = ("restored", "noise", "coefficients", "uncertainty")
    computed = dask.compute(*(getattr(lazy, name) for name in names))
    for name, result in zip(names, computed, strict=True):
        assert result.dtype == getattr(eager, name).dtype
        xarray.testing.assert_allclose(result, getattr(eager, name), atol=1e-2)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("wrap", [lambda cube: cube, xarray.DataArray])
def test_a_mask_survives_dask(lazy, wrap):
    cube = np.ma.masked_array(NOISY, NOISY > 150)
    values = as_cube(wrap(dask.array.from_array(cube, 16)), lazy=lazy).values
    values = values.compute() if lazy else values
    assert_array_equal(np.ma.filled(values, np.nan), cube.filled(np.nan))


def test_a_fill_value_is_masked_lazily():
    cube = xarray.DataArray(NOISY, attrs={"_FillValue": NOISY[3, 4, 5]})
    assert as_cube(cube, lazy=True).values.compute().mask[3, 4, 5]


def test_arrays_beside_a_data_array_go_by_their_dimensions():
    cube = xarray.DataArray(NOISY, dims=("y", "x", "band"))
    assert_array_equal(as_cube(cube.T).beside(cube), NOISY.swapaxes(0, 1))
    assert_array_equal(as_cube(cube).beside(cube[0].T), NOISY[0])


def test_a_data_frame_comes_back_as_one():
    frame = pandas.DataFrame(NOISY[:20].reshape(-1, 24), columns=np.arange(24) * 10 + 400)
    result = denoise_hsi(frame.set_index(frame.index + 7))
    assert result.restored.index[0] == result.coefficients.index[0] == 7
    assert_allclose(result.wavelengths, frame.columns)
    assert np.std(result.restored.to_numpy() - CLEAN[:20].reshape(-1, 24)) < 1
    with pytest.raises(InputError, match="set_index"):
        denoise_hsi(frame.assign(name="leaf"))
