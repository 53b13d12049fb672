import tracemalloc
from itertools import islice

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scorematch.data import TableDataModule, builtin
from scorematch.data.batches import Shuffle
from scorematch.data.sources import rows
from scorematch.data.splits import split_rows

rng = np.random.default_rng(0)


@given(st.integers(20, 500), st.floats(0.05, 0.4), st.sampled_from([0, 0.2]), st.booleans())
def test_splits_partition_the_rows_and_keep_groups_whole(count, val, test, grouped):
    groups = np.arange(count) // 2
    parts = split_rows(count, (val, test), 3, groups if grouped else None)
    assert sorted(np.concatenate(parts)) == list(range(count))
    assert abs(len(parts[1]) - max(2, val * count)) <= 2
    assert bool(len(parts[2])) == bool(test)
    if grouped:
        assert sum(len(set(groups[part])) for part in parts) == len(set(groups))


def test_each_pass_visits_rows_once_in_a_new_order():
    shuffle = Shuffle(12, 4, seed=0)
    first, second = (np.concatenate([shuffle(step) for step in steps]) for steps in (range(3), range(3, 6)))
    assert sorted(first) == sorted(second) == list(range(12))
    assert list(first) != list(second)
    assert list(Shuffle(12, 4, seed=0)(4)) == list(second[4:8])


def test_preprocessing_sees_only_training_rows():
    train = rng.normal(3, 2, (200, 2))
    data = TableDataModule(train, val=train[:50] + 1000)
    np.testing.assert_allclose(data.preprocessing.shift, train.mean(0))
    np.testing.assert_allclose(1 / data.preprocessing.matrix, train.std(0, ddof=1))
    split = TableDataModule(train, test_fraction=0.2)
    assert (len(split.train_sample), len(split.val_rows), len(split.test_rows)) == (130, 30, 40)
    torch.testing.assert_close(split.preprocessing.shift, split.train_sample.mean(0))


@pytest.mark.parametrize("method", ["standard", "robust", "none"])
@pytest.mark.parametrize("whiten", [False, True])
def test_preprocessing_is_invertible_with_the_right_determinant(method, whiten, frame):
    steps = TableDataModule(frame, method=method, whiten=whiten, log=["MASS"]).preprocessing
    x = torch.tensor(frame.to_numpy()[:1])
    torch.testing.assert_close(steps.inverse(steps(x)), x)
    jacobian = torch.autograd.functional.jacobian(steps, x).reshape(2, 2)
    torch.testing.assert_close(jacobian.slogdet()[1], steps.log_det - x[0, 0].log())


def test_whitening_gives_the_identity_covariance(frame):
    data = TableDataModule(frame, whiten=True)
    torch.testing.assert_close(data.to_model(data.train_sample).T.cov(), torch.eye(2).double())


def test_rounded_values_fill_their_cells_with_fresh_noise():
    x = rng.normal(0, 5, (300, 1)).round()
    data = TableDataModule(x, val=x[:9], method="none", batch_size=300)
    assert any("Dequantising" in note for note in data.notes)
    first, second = islice(data.batches(), 2)
    assert sorted(first.round()[:, 0].tolist()) == sorted(x[:, 0])
    assert len(set(first[:, 0].tolist()) | set(second[:, 0].tolist())) == 600
    assert (first - first.round()).std() == pytest.approx(12**-0.5, rel=0.1)
    plain = next(TableDataModule(x, method="none", dequantize=False).batches())
    assert torch.equal(plain, plain.round())


def test_dequantising_stays_inside_a_transform():
    x = 0.1 + rng.integers(0, 40, (300, 1))
    with pytest.warns(match="x0"):
        data = TableDataModule(np.r_[x, np.full((100, 1), 0.1)], log=["x0"])
    assert (data.train_sample > 0).all()


def test_copies_share_a_split_and_are_spread_out():
    x = np.repeat(rng.standard_normal((100, 3)), 3, axis=0)
    exact = TableDataModule(x, dequantize=False)
    assert torch.cdist(exact.val_rows, exact.train_sample).min() > 1e-3
    assert len(TableDataModule(x).train_sample.unique(dim=0)) == len(exact.train_sample)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": ["nope"]}, "the columns are mass"),
        ({"logit": {"mass": (0, 1)}}, "strictly between 0 and 1"),
        ({"logit": {"mass": (9, 1)}}, "low < high"),
        ({"log": ["mass"], "logit": {"mass": (0, 99)}}, "two transforms"),
        ({"val_fraction": 0.6, "test_fraction": 0.5}, "sum below 1"),
        ({"method": "zca"}, "Choose from"),
    ],
)
def test_bad_options_are_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        TableDataModule(frame, **options)


@pytest.mark.filterwarnings("ignore")
def test_too_few_rows_and_collinear_columns_are_named(frame):
    with pytest.raises(ValueError, match="Too few rows"):
        TableDataModule(frame[:8])
    with pytest.raises(ValueError, match="mass, square are collinear"):
        TableDataModule(frame.assign(square=frame["mass"] ** 2), log=["mass", "square"])


def test_a_large_npy_file_is_never_held_in_memory(tmp_path, monkeypatch):
    path = tmp_path / "large.npy"
    np.save(path, rng.standard_normal((300_000, 64), dtype=np.float32))
    monkeypatch.setattr(rows, "_SAMPLE_ROWS", 2000)
    tracemalloc.start()
    data = TableDataModule(path)
    assert next(data.batches(7)).shape == (256, 64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 2


@pytest.mark.parametrize("name", builtin.DENSITIES)
def test_synthetic_rows_follow_their_stated_density(name):
    table, truth = builtin.synthetic(name, 3, 20_000, 0.0, 0.0, seed=0)
    x = torch.tensor(table.values, requires_grad=True)
    (gradient,) = torch.autograd.grad(truth.density(x).sum(), x)
    # Stein's identity: E[∇E(x) xᵀ] = I.
    torch.testing.assert_close(gradient.T @ x.detach() / len(x), torch.eye(3).double(), atol=0.15, rtol=0)


def test_old_faithful_is_whole():
    table = builtin.faithful()
    assert table.columns == ["eruptions", "waiting"]
    assert table.values.shape == (272, 2)
    np.testing.assert_allclose(table.values.mean(0), [3.4878, 70.8971], atol=1e-4)
