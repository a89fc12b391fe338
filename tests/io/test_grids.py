"""Gridded models in every format, written by the field's own libraries."""

import gc
import mmap

import netCDF4
import numpy as np
import pytest
import segyio

from basix_masslump import io

X, Y, DEPTH = 10.0 * np.arange(7), 20.0 * np.arange(5), 5.0 * np.arange(11)
PLACE = {"origin": 0, "spacing": (10, 20, -5)}


def speed(x):
    return 1500 + x[0] + 2 * x[1] - 40 * x[2]


MODEL = speed(np.meshgrid(X, Y, -DEPTH, indexing="ij")).astype("<f4")


def is_mapped(values):
    while isinstance(values, np.ndarray | memoryview):
        values = values.obj if isinstance(values, memoryview) else values.base
    return isinstance(values, mmap.mmap)


def check(grid, mapped=True):
    x = np.random.default_rng(0).random((3, 50)) * [[60], [80], [-50]]
    assert grid(x) == pytest.approx(speed(x), rel=1e-12)
    assert is_mapped(grid.values) == mapped


def write_netcdf(path, form="NETCDF4", dtype="f4", units="m", names="depth y x", **options):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, axis, unit in zip(names.split(), (DEPTH, Y, X), (units, "metres", "m")):
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", name)[:] = axis
            file[name].units = unit
        vp = file.createVariable("vp", dtype, names.split(), **options)
        if dtype == "i2":
            vp.scale_factor, vp.add_offset = 0.5, 1000.0
        vp[:] = MODEL.T
    return path


def write_segy(path, code=5, endian="big", sorting=2):
    spec = segyio.spec()
    spec.ilines, spec.xlines, spec.samples = range(1, 8), range(1, 6), range(11)
    spec.format, spec.endian, spec.sorting = code, endian, sorting
    places = sorted(np.ndindex(7, 5), key=lambda ij: ij if sorting == 2 else ij[::-1])
    with segyio.create(str(path), spec) as file:
        for k, (i, j) in enumerate(places):
            file.header[k] = {segyio.su.iline: i + 1, segyio.su.xline: j + 1}
            file.trace[k] = MODEL[i, j].astype(file.dtype)
    return path


@pytest.mark.serial
def test_numpy_and_raw_files_are_mapped(tmp_path):
    np.save(tmp_path / "vp.npy", np.asfortranarray(MODEL))
    check(io.read_grid(tmp_path / "vp.npy", **PLACE))
    raw, length = tmp_path / "vp.bin", np.int32(MODEL.nbytes).tobytes()
    raw.write_bytes(b"\0\1\2" + MODEL.T.astype(">f8").tobytes())
    check(io.read_grid(raw, shape=(11, 5, 7), dtype=">f8", offset=3, transpose=(2, 1, 0), **PLACE))
    (tmp_path / "record").write_bytes(length + MODEL.tobytes() + length)
    check(io.read_grid(tmp_path / "record", shape=MODEL.shape, **PLACE))


@pytest.mark.serial
@pytest.mark.parametrize(
    "options", [{}, {"code": 1}, {"code": 3}, {"endian": "little"}, {"sorting": 1}], ids=str
)
def test_segy(tmp_path, options):
    path = write_segy(tmp_path / "vp.SGY", **options)
    check(io.read_grid(path, **PLACE), mapped=options != {"code": 1})
    assert io.read_grid(path, origin=0, spacing=1, shape=(35, 11)).values.shape == (35, 11)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "mapped"),
    [
        ({}, True),
        ({"dtype": ">f4", "endian": "big", "fill_value": -9999}, True),
        ({"form": "NETCDF3_CLASSIC"}, True),
        ({"form": "NETCDF3_64BIT_DATA"}, False),
        ({"zlib": True}, False),
        ({"dtype": "i2"}, False),
    ],
    ids=str,
)
def test_netcdf_is_sorted_to_x_y_and_height(tmp_path, options, mapped):
    path = write_netcdf(tmp_path / "vp.nc", **options)
    check(io.read_grid(path), mapped)
    check(io.read_grid(path, variable="vp", transpose=(2, 1, 0), **PLACE), mapped)
    assert io.read_grid(path, up=-1).axes[2].tolist() == DEPTH.tolist()


@pytest.mark.serial
def test_gaps_in_netcdf_become_nan(tmp_path):
    grid = io.read_grid(write_netcdf(tmp_path / "vp.nc", fill_value=MODEL.max()))
    assert np.argwhere(np.isnan(grid.values)).tolist() == [[6, 4, 10]]


@pytest.mark.serial
def test_marmousi_and_its_usual_misreadings(data):
    path, place = data / "models" / "marmousi_II_marine.vp", {"origin": 0, "spacing": (20, -20)}
    vp = io.read_grid(path, shape=(500, 174), **place)
    assert (vp.values[:, :22] == 1500).all() and (vp.values[:, 22] > 1500).all()
    with pytest.warns(UserWarning, match="rows of 174"):
        io.read_grid(path, shape=(174, 500), **place)
    with pytest.warns(UserWarning, match="dtype='<f4'"):
        io.read_grid(path, shape=(500, 174), dtype=">f4", **place)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("write", "name", "options", "message"),
    [
        (MODEL.tofile, "vp", PLACE, "needs shape="),
        (MODEL.tofile, "vp", {"shape": MODEL.shape}, "needs origin and spacing"),
        (MODEL.astype(float).tofile, "vp", PLACE | {"shape": MODEL.shape}, "each value 8 bytes"),
        (MODEL.tofile, "vp.sgy", PLACE, "not SEG-Y"),
        (MODEL.tofile, "vp.nc", {}, "does not start as"),
        (lambda p: np.savetxt(p, MODEL[0]), "vp.txt", PLACE, "loadtxt"),
        (lambda p: np.savez(p, MODEL), "vp.npz", PLACE, "archive"),
        (lambda p: np.save(p, 1j * MODEL), "vp.npy", PLACE, "not real"),
        (write_segy, "vp.sgy", PLACE | {"shape": (5, 5, 11)}, "35 traces of 11"),
        (write_segy, "vp.sgy", PLACE | {"dtype": "f8"}, "takes no dtype"),
        (write_netcdf, "vp.nc", {"variable": "vs"}, r"\['vp'\]"),
        (lambda p: write_netcdf(p, units="km"), "vp.nc", {}, "one unit"),
        (lambda p: write_netcdf(p, names="a b c"), "vp.nc", {}, r"transpose=\(2, 1, 0\)"),
    ],
)
def test_errors_name_the_file_and_the_cure(tmp_path, write, name, options, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        io.read_grid(tmp_path / name, **options)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("write", "name"),
    [
        (lambda p: np.save(p, MODEL), "vp.npy"),
        (write_segy, "vp.sgy"),
        (write_netcdf, "vp.nc"),
        (lambda p: write_netcdf(p, "NETCDF3_CLASSIC"), "vp.nc"),
    ],
)
def test_truncated_files_are_refused(tmp_path, write, name, recwarn):
    write(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        io.read_grid(path, **PLACE)
    gc.collect()
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]


def test_every_rank_refuses_a_compressed_grid_that_cannot_fit(folder, comm):
    if comm.rank == 0:
        with netCDF4.Dataset(folder / "vp.nc", "w") as file:
            for name in "xyz":
                file.createDimension(name, 10**5)
            file.createVariable("vp", "f4", tuple("xyz"), zlib=True, chunksizes=(9, 9, 9))
    comm.barrier()
    with pytest.raises(ValueError, match=r"\(100000, 100000, 100000\).* GB"):
        io.read_grid(folder / "vp.nc", comm, **PLACE)
