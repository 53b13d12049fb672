"""Rows keep their own conditions and weights, and conditions their own names, on every route."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import TensorDataset

import scorematch as sm
from scorematch.data import TableDataModule
from scorematch.data.conditions import Conditions
from scorematch.model.fitted import FittedModel
from scorematch.training.estimator import ScoreMatchingDensity

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.normal(size=(60, 4)), [f"r{row}" for row in range(60)], ["y", "z", "a", "b"])
X, GIVEN, WEIGHTS = TABLE[["y", "z"]], TABLE[["a", "b"]], TABLE.a.abs()


def shuffled(rows, seed=1):
    return rows.sample(frac=1, random_state=seed)


def wrapped(data, **arguments):
    torch.manual_seed(0)
    module = TableDataModule(data, **arguments)
    spec = {"_target_": "scorematch.MLPEnergy", "dim": module.shape[0] + 2, "hidden": [4]}
    energy = sm.ConditionalEnergy(sm.MLPEnergy(spec["dim"], hidden=(4,)), 2)
    return FittedModel.wrap(
        energy, module, {"_target_": "scorematch.ConditionalEnergy", "energy": spec, "given_dim": 2}
    )


@pytest.mark.parametrize("given", [shuffled(GIVEN), {"a": shuffled(TABLE.a), "b": shuffled(TABLE.b, 2)}])
def test_training_and_validation_rows_are_paired_by_label(given):
    def module(x, given, weights, **more):
        return TableDataModule(x, X, given=given, weights=weights, val_given=given, val_weights=weights, **more)

    expected = module(X, GIVEN, WEIGHTS).fingerprint
    assert module(X, given, shuffled(WEIGHTS)).fingerprint == expected
    assert module(X.T, given, shuffled(WEIGHTS), reader={"transpose": True}).fingerprint == expected
    assert module({"y": X.y, "z": shuffled(X.z)}, given, shuffled(WEIGHTS)).fingerprint == expected
    items = TensorDataset(torch.tensor(X.to_numpy()))
    assert torch.equal(*(TableDataModule(items, X, given=GIVEN, val_given=val).val.given for val in (given, GIVEN)))


def test_a_fitted_model_and_the_risks_pair_by_label():
    model = wrapped(X, given=GIVEN)
    gaps = X[:4].assign(z=[np.nan, 1, 2, 3])
    other = lambda x, given: x.square().sum(1)  # noqa: E731
    calls = [
        lambda given: model(X[:4], given),
        lambda given: model.score(X[:4], given),
        lambda given: model.read_given(X[:4], given)["a"],
        lambda given: model._reader().cells(gaps, given).given.to_numpy(),
        lambda given: sm.compare({"model": model}, X[:4], given=given)["model"].scores,
        lambda given: sm.divergence(sm.Hyvarinen(), model, other, X[:4], given=given),
        lambda given: sm.sure(sm.PosteriorMean(model, 0.5), X[:4], 0.5, given=given),
        lambda given: sm.PosteriorMean(model, 0.5)(X[:4], given=given),
        lambda given: sm.sure(lambda y: y, X[:4], given.a.abs()),
    ]
    for call in calls:
        assert call(GIVEN[:4][::-1]).tolist() == call(GIVEN[:4]).tolist()
    with warnings.catch_warnings(action="error"):
        assert model(X[:2], GIVEN.iloc[0]).tolist() == model(X[:2], dict(GIVEN.iloc[0])).tolist()


@pytest.mark.filterwarnings("ignore:.*too few to train on")
def test_the_estimator_pairs_by_label_and_uses_no_masked_value():
    x, weights = X[:10].set_axis([0, 1], axis=1), WEIGHTS[:10]
    density = ScoreMatchingDensity().fit(x, sample_weight=weights)
    expected = density.score(x, sample_weight=weights)
    assert ScoreMatchingDensity().fit(x, sample_weight=weights[::-1]).score(x, sample_weight=weights) == expected
    assert density.score(x[[1, 0]], sample_weight=weights[::-1]) == expected
    with pytest.raises(ValueError, match="must be finite"):
        density.score(x, sample_weight=np.ma.masked_greater(weights.to_numpy(), 0.5))
    with pytest.raises(ValueError, match="NaN"):
        density.score(np.ma.masked_greater(x.to_numpy(), 0.5))


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([1.0, 9.0, 2.0] * 20, 9),
        np.ma.masked_equal([1, 9, 2] * 20, 9),
        pd.Series([1, None, 2] * 20, dtype="Int64"),
        pd.array([1.5, None, 2] * 20, dtype="Float64"),
        [1.5, pd.NA, 2] * 20,
    ],
)
def test_missing_conditions_and_weights_are_refused(values):
    for given in (values, {"a": values}):
        with pytest.raises(ValueError, match="missing or infinite in 20 of 60 rows, first in row 1"):
            TableDataModule(X, given=given)
    with pytest.raises(ValueError, match="weights must be"):
        TableDataModule(X, weights=values)


def test_an_energy_with_columns_takes_them_from_a_dict():
    def energy(x):
        return x[:, 0].square() + x[:, 1] ** 4

    energy.columns = ["y", "z"]
    risks = [sm.compare({"it": energy}, x)["it"].value for x in (X, dict(X[["z", "y"]]))]
    assert risks[0] == risks[1]


@pytest.mark.parametrize(
    ("names", "others"),
    [
        (["x1", "x2"], ["x2", "x3"]),
        (["x1", "x0"], ["u", "v"]),
        (["c0", "c1"], ["x0", "x1"]),
        (["c1", "c0"], ["c2", "c3"]),
        ([1, 0], [1, 2]),
        ([2, 3], [4, 5]),
        (["a", "b"], ["x0", "x1"]),
    ],
)
def test_names_are_names_whatever_they_look_like(names, others, tmp_path):
    given = GIVEN.set_axis(names, axis=1)
    fitted = wrapped(X, given=given)
    fitted.save(tmp_path / "model.pt")
    given.iloc[:, ::-1].to_csv(tmp_path / "named.csv", index=False)
    given.to_csv(tmp_path / "bare.csv", index=False, header=False)
    expected = fitted(X, given).tolist()
    same = [given.iloc[:, ::-1], given.iloc[:, ::-1].rename(columns=str), given.to_numpy(), tmp_path / "bare.csv"]
    if isinstance(names[0], str):
        same.append(tmp_path / "named.csv")
    for model in (fitted, sm.load(tmp_path / "model.pt")):
        for request in same:
            assert model(X, request).tolist() == expected
        with pytest.raises(ValueError, match="given lacks the conditions"):
            model(X, given.set_axis(others, axis=1))


def test_made_up_names_are_no_names(tmp_path):
    TABLE.to_csv(tmp_path / "bare.csv", index=False, header=False)
    dataset = TensorDataset(torch.tensor(X.to_numpy()), torch.tensor(GIVEN.to_numpy()))
    for data, given in [(X, GIVEN.to_numpy()), (dataset, True), (tmp_path / "bare.csv", ["x2", "x3"])]:
        model = wrapped(data, given=given)
        model.save(tmp_path / "model.pt")
        assert sm.load(tmp_path / "model.pt")(X, GIVEN).tolist() == model(X, GIVEN.to_numpy()).tolist()
        with pytest.raises(ValueError, match="given lacks the conditions"):
            model(X, {model.conditions.names[1]: 1.0, "other": 0.0})


def test_conditions_of_an_older_file_are_matched_as_far_as_their_names_tell():
    state = Conditions.fit({"x1": [0.0, 2.0], "x2": [0.0, 4.0]}).state()
    del state["named"]
    conditions = Conditions.from_state(state)
    for given in ({"x2": 4.0, "x1": 0.0}, {"u": 0.0, "v": 4.0}, [0.0, 4.0]):
        assert conditions.encode(given).tolist() == [[-1, 1]]
    with pytest.raises(ValueError, match="lacks the conditions x1"):
        conditions.encode({"x2": 0.0, "x3": 4.0})


def test_validation_conditions_are_matched_by_name():
    def fingerprint(val_given):
        return TableDataModule(X, X, given=GIVEN, val_given=val_given).fingerprint

    assert fingerprint(TABLE[["b", "z", "a"]].rename(columns=str.upper)) == fingerprint(GIVEN)
    with pytest.raises(ValueError, match="val_given lacks the conditions a"):
        fingerprint(TABLE[["b", "z"]])
    with pytest.warns(UserWarning, match="u, v, which were taken by position for a, b"):
        assert fingerprint(GIVEN.set_axis(["u", "v"], axis=1)) == fingerprint(GIVEN)


def test_a_condition_called_x1_is_not_looked_for_in_a_file_without_names(tmp_path):
    model = wrapped(TABLE.set_axis(["y", "z", "x0", "x1"], axis=1).assign(site="s"), given=["x0", "x1"])
    TABLE.to_csv(tmp_path / "bare.csv", index=False, header=False)
    with pytest.raises(ValueError, match="nothing shows which is the model's"):
        model(tmp_path / "bare.csv")


def test_too_many_levels_are_refused_before_they_are_encoded(memory_limit):
    labels = np.arange(20_002) // 2
    for given in (labels.astype(str), pd.Series(labels, dtype="category")):
        with pytest.raises(ValueError, match="'who' has 10,001 categories, and the limit is 10,000"):
            Conditions.fit({"who": given})
    with pytest.raises(ValueError, match="'c0' has 10,001 categories"):
        Conditions.fit(labels, keep_labels=True)
    memory_limit(10**9)
    with pytest.raises(ValueError, match="'who', with 5,001 categories in 20,002 rows, needs about"):
        Conditions.fit({"who": labels // 2}, ["who"])


def test_a_pandas_category_of_numbers_is_a_category():
    sites = pd.Series([5, 20, 100] * 20, name="site", dtype="category")
    assert TableDataModule(X, given=sites).conditions.columns[0].levels == ["5", "20", "100"]
    assert TableDataModule(X, given=sites.astype(object)).conditions.categorical == []
