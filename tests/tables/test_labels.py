import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scorematch.tables.labels import align_rows

INDEXES = {
    "text": pd.Index(list("abcde")),
    "numbers": pd.Index([3, 7, 8, 20, 21]),
    "gap": pd.Index([0.5, np.nan, 2, 3, 4]),
    "dates": pd.date_range("2020-01-01", periods=5, tz="UTC"),
    "pairs": pd.MultiIndex.from_arrays([list("aabbc"), [1, 2, 1, 2, 1]]),
    "categories": pd.CategoricalIndex(list("vwxyz")),
    "intervals": pd.IntervalIndex.from_arrays(range(5), range(2, 7)),
}


def series(index):
    return pd.Series(range(len(index)), index=index)


@pytest.mark.filterwarnings("error")
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(list(INDEXES)), st.permutations(range(5)), st.permutations(range(5)))
def test_the_same_labels_are_matched_in_any_order(kind, first, second):
    values = series(INDEXES[kind])
    x, companion = values.iloc[first], values.iloc[second]
    assert align_rows(x.to_frame(), companion, "weights").tolist() == first
    assert align_rows({"a": x}, companion.to_frame("c"), "given").c.tolist() == first
    assert align_rows(x, {"c": companion, "d": 1.0}, "given")["c"].tolist() == first
    assert align_rows(np.zeros(5), {"c": x, "d": companion}, "given")["d"].tolist() == first


@pytest.mark.parametrize(("first", "second"), [([2, 0, 1], [0, 1, 2]), ([0, 1, 2], [2, 0, 1]), ([1, 0, 2], [2, 0, 1])])
def test_row_numbers_are_matched_by_label_with_a_warning_whose_advice_works(first, second):
    x, companion = series(first), series(second)
    with pytest.warns(UserWarning, match="index of weights.*matched by label"):
        assert align_rows(x, companion, "weights").index.tolist() == first
    with warnings.catch_warnings(action="error"):
        assert align_rows(x, companion.loc[x.index], "weights").index.tolist() == first
        assert align_rows(x.reset_index(drop=True), companion.reset_index(drop=True), "weights").tolist() == [0, 1, 2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_that_only_counts_is_paired_by_position(index):
    fresh, labelled = series(range(5)), series(index[::-1])
    assert align_rows(labelled, fresh, "given") is fresh
    assert align_rows(fresh, labelled, "given") is labelled


@pytest.mark.parametrize(
    ("first", "second"), [("abc", "bcd"), ("aab", "aba"), ("abc", "aab"), ([2, 2, 0], [0, 1, 2]), ("abc", [5, 6, 7])]
)
def test_labels_that_differ_or_repeat_are_paired_by_position_with_a_warning(first, second):
    companion = series(list(second))
    with pytest.warns(UserWarning, match="index of given.*paired by position"):
        assert align_rows(series(list(first)), companion, "given") is companion


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("companion", [None, "dose", [3, 2, 1], np.arange(3), series(list("aab")), series(list("ba"))])
def test_anything_else_is_left_as_it_is(companion):
    assert align_rows(series(list("aab")), companion, "given") is companion
