import pickle
from importlib.resources import files

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from safetensors.torch import save_file

from deepadmm.io.arrays import map_array, read_array, write_arrays

MATRIX = np.array([[3, 1, 4], [1, 5, 9]])


@pytest.mark.parametrize(
    ("suffix", "stored", "working"),
    [
        (".npy", "u1", "f4"),
        (".npy", ">i2", "f4"),
        (".npy", "i8", "f8"),
        (".npy", ">f4", "f4"),
        (".npz", ">f8", "f8"),
        (".npz", ">c16", "c16"),
        (".mat", "c8", "c8"),
    ],
)
def test_types_and_layouts(tmp_path, suffix, stored, working):
    array = np.asfortranarray(MATRIX * (1 + 2j if "c" in stored else 1), dtype=stored)
    path = tmp_path / f"größe{suffix}"
    if suffix == ".mat":
        scipy.io.savemat(path, {"x": array, "note": "not an array"})
    else:
        (np.save if suffix == ".npy" else np.savez_compressed)(path, array)
    result = read_array(path)
    np.testing.assert_array_equal(result, array)
    assert result.dtype == np.dtype(working)
    assert result.flags.c_contiguous
    assert result.flags.writeable


@pytest.mark.parametrize(
    "text",
    [
        "3,1,4\n1,5,9",
        "3,0;1,0;4,0\r\n\r\n1;5;9\r\n",
        "# saved by NumPy\n3.0e+00 1.0e+00 4.0e+00\n1.0e+00 5.0e+00 9.0e+00\n",
        "My signals\n3,1,4\n1,5,9",
        "a,b,c\n3,1,4\n1,5,9",
        ",0,1,2\n0,3,1,4\n1,1,5,9",
        "first,3,1,4\nsecond,1,5,9",
    ],
)
def test_csv(tmp_path, text):
    (tmp_path / "a.CSV").write_bytes(text.encode("utf-16"))
    np.testing.assert_array_equal(read_array(tmp_path / "a.CSV"), MATRIX)


def test_csv_keeps_nan_for_masks(tmp_path):
    (tmp_path / "a.csv").write_text("nan,1\n2,NaN")
    np.testing.assert_array_equal(read_array(tmp_path / "a.csv"), [[np.nan, 1], [2, np.nan]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,oops\n2,3", "row 1, column 2: 'oops'"),
        (",1,2\n3,4,5", "row 1, column 1: the value is missing"),
        ("1,,2\n3,,4", "row 1, column 2: the value is missing"),
        ("0,1,2\n0.5,0.25,1", "may be a header or data"),
    ],
)
def test_bad_csv(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_array(tmp_path / "a.csv")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_keys(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_arrays(path, {"signals": MATRIX, "codes": -MATRIX})
    np.testing.assert_array_equal(read_array(path, key="codes"), -MATRIX)
    with pytest.raises(ValueError, match=r"several arrays \('signals', 'codes'\)"):
        read_array(path)
    with pytest.raises(ValueError, match="did you mean 'signals'"):
        read_array(path, key="signal")


def test_matlab_kinds(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"s": scipy.sparse.csc_array(MATRIX * 1.0), "c": {"a": 1}})
    np.testing.assert_array_equal(read_array(path, key="s"), MATRIX)
    with pytest.raises(ValueError, match="MATLAB struct"):
        read_array(path, key="c")
    path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM" + bytes(400))
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_array(path)


@pytest.fixture
def hdf5_mat(tmp_path):
    """As MATLAB writes it: axes in reverse, complex numbers as pairs, and a class for each."""
    path, pairs = tmp_path / "a.mat", np.zeros((3, 2), [("real", "f4"), ("imag", "f4")])
    pairs["real"], pairs["imag"] = MATRIX.T, -MATRIX.T
    variables = {
        "kspace": (pairs, "single"),
        "mask": ((MATRIX.T > 2).astype("u1"), "logical"),
        "title": (np.array([[104], [105]], "u2"), "char"),
        "nothing": (np.array([0, 3], "u8"), "double"),
    }
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, (values, kind) in variables.items():
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
        file["nothing"].attrs["MATLAB_empty"] = 1
        file.create_group("thin").attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        file.create_dataset("vast", (2**20, 2**20), "f8", chunks=(8, 8))
        file["vast"].attrs["MATLAB_class"] = np.bytes_("double")
        file.create_group("#refs#")
        file["elsewhere"] = h5py.ExternalLink("b.h5", "x")
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    return path


def test_version_7_3_has_matlabs_axes_and_types(hdf5_mat):
    kspace, mask = read_array(hdf5_mat, usual="kspace"), read_array(hdf5_mat, key="mask")
    np.testing.assert_array_equal(kspace, (MATRIX - 1j * MATRIX).astype("c8"), strict=True)
    np.testing.assert_array_equal(mask, (MATRIX > 2).astype("f4"), strict=True)


def test_a_file_from_matlab_itself_reads_the_same_in_either_version():
    folder = files("scipy.io.matlab") / "tests" / "data"
    new, old = (read_array(folder / f"test{kind}_7.4_GLNX86.mat") for kind in ("hdf5", "double"))
    np.testing.assert_array_equal(new, old, strict=True)


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (None, "several arrays"),
        ("title", "MATLAB char"),
        ("nothing", "is empty"),
        ("thin", r"save full\(thin\)"),
        ("vast", "over the limit"),
        ("elsewhere", "no array 'elsewhere'"),
    ],
)
def test_what_version_7_3_cannot_give_is_named(key, cause, hdf5_mat):
    with pytest.raises(ValueError, match=cause):
        read_array(hdf5_mat, key=key)


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "b.npz", x=np.array([{}]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(MATRIX))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="pickled content is refused"):
            read_array(path)


def test_size_is_refused_from_the_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (2**20, 2**20)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="over the limit of 8 GiB"):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", [".npy", ".NPZ", ".csv"])
def test_round_trip_is_exact(tmp_path, suffix):
    array = np.random.default_rng(0).normal(size=(4, 5))
    write_arrays(tmp_path / f"a{suffix}", {"x": array})
    np.testing.assert_array_equal(read_array(tmp_path / f"a{suffix}"), array)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_truncated(tmp_path, suffix):
    path = tmp_path / f"cut{suffix}"
    write_arrays(path, {"x": np.ones((20, 20))})
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match=f"cut{suffix}: .*truncated"):
        read_array(path)


@pytest.mark.parametrize(
    ("name", "arrays", "cause"),
    [
        ("a.npy", {"x": MATRIX, "y": MATRIX}, "holds one array"),
        ("a.csv", {"x": MATRIX[None]}, "real matrix"),
        ("a.mat", {"_x": MATRIX}, "MATLAB name"),
        ("a.h5", {"x": MATRIX}, "are written as"),
    ],
)
def test_output_that_cannot_hold_the_arrays(tmp_path, name, arrays, cause):
    with pytest.raises(ValueError, match=cause):
        write_arrays(tmp_path / name, arrays)
    assert not list(tmp_path.iterdir())


def test_mat_file_that_crashes_its_reader(tmp_path):
    path = tmp_path / "bad.mat"
    write_arrays(path, {"x": np.ones((2, 2))})
    data = bytearray(path.read_bytes())
    data[-40] = 0  # the type of the 32 bytes of data, which SciPy looks up unchecked
    path.write_bytes(data)
    with pytest.raises(ValueError, match=r"bad\.mat: .*damaged"):
        read_array(path)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".csv"])
def test_write_that_runs_out_of_room_leaves_nothing(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, before[1]))
    try:
        with pytest.raises(OSError, match=f"too large.*out{suffix}"):
            write_arrays(tmp_path / f"out{suffix}", {"x": np.ones((20, 20), np.float32)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not list(tmp_path.iterdir())


def test_mapping_an_object_array_names_the_cause(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="pickled content is refused"):
        map_array(tmp_path / "a.npy")


@pytest.mark.parametrize("stored", ["float16", "bfloat16", "float32", "float64", "int32", "bool"])
def test_safetensors_files_match_the_package_that_wrote_them(tmp_path, stored):
    tensor = (torch.arange(-12.0, 12).reshape(2, 3, 4) / 3).to(getattr(torch, stored))
    path = tmp_path / "a.safetensors"
    save_file({"tokens": torch.arange(3, dtype=torch.uint8), "rows": tensor}, path, {"a": "b"})
    for read in (read_array, map_array):
        np.testing.assert_array_equal(read(path, key="rows"), tensor.double())
    assert read_array(path, key="rows").flags.writeable
    assert isinstance(map_array(path, key="rows", bfloat16=True), np.memmap)
    with pytest.raises(ValueError, match="several arrays"):
        map_array(path)


def test_safetensors_files_that_cannot_be_read(tmp_path):
    path = tmp_path / "a.safetensors"
    save_file({"x": torch.ones(4, 4).to(torch.float8_e5m2), "y": torch.ones(0, 4)}, path)
    for key, cause in [("x", "has the type F8_E5M2"), ("y", "is empty")]:
        with pytest.raises(ValueError, match=cause):
            map_array(path, key=key)
    save_file({"x": torch.ones(4, 4)}, path)
    whole = path.read_bytes()
    for length in (0, 5, 20, len(whole) - 1):
        path.write_bytes(whole[:length])
        for read in (read_array, map_array):
            with pytest.raises(ValueError, match=r"a\.safetensors: .*(truncated|empty)"):
                read(path)


def test_bfloat16_in_npy_files_is_read_only_where_it_is_declared(tmp_path):
    ml_dtypes = pytest.importorskip("ml_dtypes")
    values = (MATRIX / -7).astype(ml_dtypes.bfloat16)
    declared = {"a": values, "b": values.view("V2"), "c.bf16": values.view("u2")}
    for name, array in declared.items():
        np.save(tmp_path / f"{name}.npy", array)
        for read in (read_array, map_array):
            np.testing.assert_array_equal(
                read(tmp_path / f"{name}.npy"), values.astype("f4"), strict=True
            )
    np.save(tmp_path / "d.npy", values.view("u2"))
    np.testing.assert_array_equal(read_array(tmp_path / "d.npy"), values.view("u2"))
