"""A write that fails loses nothing, and whatever saves also loads."""

import io
import os
import pickle
from contextlib import contextmanager
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import messreg
from messreg import SAR, FESARPanel, Weights, datasets

COLUMBUS = datasets.load_columbus()
posix = pytest.mark.skipif(os.name != "posix", reason="Modes, links and pipes are POSIX's.")


def fit():
    return SAR.from_formula("CRIME ~ INC", COLUMBUS.data, W=COLUMBUS.weights, entity="POLYID").fit()


@contextmanager
def full_disk():
    """No file of this process can grow beyond 500 bytes."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_failed_save_keeps_the_old_file_and_the_result(tmp_path, remove_data):
    res, path = fit(), tmp_path / "res.pickle"
    path.write_bytes(b"old" * 1000)
    with pytest.raises(OSError), full_disk():
        res.save(path, remove_data=remove_data)
    assert path.read_bytes() == b"old" * 1000 and os.listdir(tmp_path) == ["res.pickle"]
    assert_allclose(res.predict(), fit().predict())
    assert_allclose(res.model.fit().params, res.params)


@pytest.mark.parametrize("suffix", ["gal", "gwt", "csv", "dta", "mat", "mtx", "swm"])
def test_a_failed_write_of_weights_keeps_the_old_file(tmp_path, suffix):
    path = tmp_path / f"w.{suffix}"
    path.write_bytes(b"old")
    with pytest.raises(OSError), full_disk():
        COLUMBUS.weights.write(path)
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == [path.name]


def test_saving_without_the_data_removes_it_from_the_result_too():
    res, removed, stream = fit(), fit(), io.BytesIO()
    res.save(stream, remove_data=True)
    removed.remove_data()
    assert stream.getvalue() == pickle.dumps(res, -1) == pickle.dumps(removed, -1)


@pytest.mark.parametrize("name", ["res.pickle", "res.pickle.gz", "res"])
@pytest.mark.parametrize("kind", [str, lambda path: path])
def test_any_name_loads_again(tmp_path, name, kind):
    (res := fit()).save(kind(tmp_path / name))
    assert messreg.load(kind(tmp_path / name)).params.equals(res.params)


def test_an_error_names_the_users_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"res\.pickle"):
        fit().save(tmp_path / "absent" / "res.pickle")


@posix
def test_the_mode_is_kept_and_a_link_is_followed(tmp_path):
    real, link, new = tmp_path / "real", tmp_path / "w.tsv", tmp_path / "new.gal"
    real.touch()
    COLUMBUS.weights.write(new)
    assert new.stat().st_mode == real.stat().st_mode
    real.chmod(0o640)
    link.symlink_to(real)
    COLUMBUS.weights.write(link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    assert real.read_text().startswith("from\tto")


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "w.csv")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        Weights.lattice(1, 2).write(pipe)
        assert reader.read().startswith("from,to") and pipe.is_fifo()


@posix
def test_permissions_count_as_for_a_plain_write(tmp_path):
    if os.geteuid() == 0:
        pytest.skip("Nothing is read-only for root.")
    (path := tmp_path / "w.gal").touch(0o444)
    with pytest.raises(PermissionError):
        COLUMBUS.weights.write(path)
    path.chmod(0o644)
    tmp_path.chmod(0o555)
    COLUMBUS.weights.write(path)
    tmp_path.chmod(0o755)
    assert Weights.read(path).n == 49


def columns_of(codes):
    """The same labels in every type that a database, Parquet or pandas gives."""
    pa = pytest.importorskip("pyarrow")
    decimals, text, integers = [Decimal(int(code)) for code in codes], codes.astype(str), pa.array(codes)
    arrow = [
        pa.array(decimals, kind(9, scale)) for kind in (pa.decimal128, pa.decimal256) for scale in (0, 2)
    ]
    arrow += [integers.cast(kind) for kind in (pa.int16(), pa.uint64(), pa.float32(), pa.large_string())]
    arrow += [integers.cast(pa.int32()).cast(pa.date32()), pa.array(text).cast(pa.binary())]
    arrow += [integers.cast(kind) for kind in (pa.timestamp("s"), pa.timestamp("s", "UTC"), pa.duration("s"))]
    arrow += [array.dictionary_encode() for array in (integers, pa.array(text), arrow[0])]
    yield from (pd.Series(pd.arrays.ArrowExtensionArray(array)) for array in arrow)
    yield from (pd.Series(codes).astype(kind) for kind in ("UInt16", "Float64", "string", "category", object))
    yield from (pd.Series(decimals), pd.Series(decimals, dtype="category"))


@pytest.mark.filterwarnings("ignore::messreg.SpatialInputWarning")
@pytest.mark.parametrize(
    "role",
    [
        "unit",
        "period",
        "group",
    ],
)
def test_whatever_column_fits_also_saves_and_loads(role):
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(36), 3)
    data = pd.DataFrame({"unit": unit + 1, "period": period + 1, "group": rng.integers(1, 4, 36)})
    data["x"], data["y"] = rng.normal(size=(2, 36))
    for column in columns_of(data[role].to_numpy()):
        typed = data.assign(**{role: column})
        W = Weights.lattice(3, 4, ids=typed["unit"].iloc[::3])
        res = FESARPanel.from_formula("y ~ x + C(group)", typed, W=W, entity="unit", time="period").fit()
        again, weights = pickle.loads(pickle.dumps((res, W)))
        assert list(weights.ids) == list(W.ids), column.dtype
        assert_allclose(again.predict(typed[::-1]), res.predict(typed)[::-1], err_msg=str(column.dtype))
