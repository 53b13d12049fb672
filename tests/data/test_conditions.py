import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from scorematch.data.conditions import Conditions

pytestmark = pytest.mark.filterwarnings("error")
FRAME = pd.DataFrame({"dose": [1.0, 3.0, 1.0, 3.0], "site": ["south", "north", "north", "south"]})


@pytest.mark.parametrize(
    "one",
    [
        {"SITE": "north", "dose": 3, "other": [1, 2]},
        FRAME.iloc[1],
        FRAME.iloc[[1], ::-1].assign(day=pd.Timestamp("2020-01-01")),
        FRAME.astype({"site": "category"}).iloc[[1]],
        FRAME.to_numpy()[1],
        [3.0, "north"],
        [(3, "north")],
    ],
)
def test_one_condition_in_any_form(one):
    assert Conditions.fit(FRAME).encode(one).tolist() == [[1, 1, 0]]


def test_a_file_is_matched_by_name_and_its_numeric_categories_stay_text(tmp_path):
    (tmp_path / "c.csv").write_text("id,grade,dose\na,2,3\nb,1,1\n")
    conditions = Conditions.fit({"dose": [1.0, 3.0, 1.0, 3.0], "grade": ["1", "2", "x", "x"]})
    assert conditions.encode(tmp_path / "c.csv").tolist() == [[1, 0, 1, 0], [-1, 1, 0, 0]]


@pytest.mark.parametrize(
    ("values", "categorical", "width"),
    [
        (np.arange(60) % 3, None, 3),
        (torch.arange(200) % 20 + 1, None, 20),
        (np.arange(60) % 3 * 1.0, None, 1),
        (np.arange(60) % 3 * 10, None, 1),
        (np.arange(60), None, 1),
        ({"age": np.arange(900) % 90}, None, 1),
        ({"dose": np.arange(60) % 3}, [], 1),
        ({"dose": np.arange(60) % 3 * 0.5}, ["dose"], 3),
        (np.arange(60) < 9, None, 2),
        (pd.Series(np.arange(60) % 3 * 10, dtype="category"), None, 3),
    ],
)
def test_what_counts_as_a_category(values, categorical, width):
    assert Conditions.fit(values, categorical).width == width


def test_labels_reach_an_embedding_as_they_are():
    conditions = Conditions.fit(torch.tensor([10, 2, 7, 2]), keep_labels=True)
    torch.testing.assert_close(conditions.encode([7, 10, 2]), torch.tensor([7, 10, 2]))
    with pytest.raises(ValueError, match="unseen category '3'"):
        conditions.encode(3)


@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.sampled_from(["a", "B", "", "3", "é"])), min_size=1, max_size=30))
def test_decoding_undoes_encoding_after_storage(rows):
    numbers, labels = map(list, zip(*rows, strict=True))
    fitted = Conditions.fit({"n": numbers, "label": labels})
    found = fitted.decode(Conditions.from_state(fitted.state()).encode({"label": labels, "n": numbers}))
    assert found["label"].tolist() == labels
    np.testing.assert_allclose(found["n"], numbers, atol=1e-8)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"dose": 1, "site": "east"}, "unseen category 'east'.*north, south"),
        ({"dose": 1, "place": "north"}, "lacks the conditions site"),
        ({"dose": [1, None], "site": "north"}, "'dose' is missing.*row 1"),
        ({"dose": np.ma.masked_equal([1, -99], -99), "site": "north"}, "'dose' is missing"),
        (FRAME.assign(site=["north", None, "north", "north"]), "'site' is missing"),
        ({"dose": "high", "site": "north"}, "'dose' is a number"),
        ({"dose": 1j, "site": "north"}, "real number"),
        ({"dose": [1, 2, 3], "site": ["north", "south"]}, "differ in length"),
        (np.ones((4, 3)), "3 columns"),
    ],
)
def test_bad_conditions_are_explained(bad, message):
    with pytest.raises(ValueError, match=message):
        Conditions.fit(FRAME).encode(bad)


def test_extrapolation_warns_and_identifiers_are_refused():
    with pytest.warns(UserWarning, match="'dose' is 9, far outside its training range of 1 to 3"):
        Conditions.fit(FRAME).encode([9, "north"])
    with pytest.raises(ValueError, match="40 categories in 40 rows"):
        Conditions.fit([f"patient {index}" for index in range(40)])
