"""scorematch-impute, and what scorematch-evaluate and scorematch-sample add for real tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scorematch as sm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GAPS = """\
id,note,rent,food,total,year,flat,house,boat,grade
007,"late, again",520.50,,,2020,1,0,0,1
008,,480.00,190.0,670,2020,0,1,0,2
009,NA,NA,210,735,,,,,5
"""


@pytest.fixture
def model(ledger, untrained):
    model = sm.fit(ledger, overrides=["model=gaussian", *untrained])
    model.save("model.pt")
    Path("gaps.csv").write_text(GAPS)
    return model


def test_gaps_are_filled_and_every_other_cell_keeps_its_spelling(command, model):
    result = command("impute", "run=model.pt", "data.path=gaps.csv", "output=filled.csv", "rounded=true")
    assert "Filled 7 cells in 2 of 3 rows" in result.out
    before, after = (pd.read_csv(name, dtype=str, keep_default_na=False) for name in ("gaps.csv", "filled.csv"))
    is_gap = before.isin(["", "NA"]).assign(note=False)
    assert after.mask(is_gap).equals(before.mask(is_gap))
    filled = pd.read_csv("filled.csv")
    assert filled["food"][0] == pytest.approx(0.4 * 520.5, abs=2)
    assert filled["total"][0] == pytest.approx(520.5 + filled["food"][0])
    assert filled.loc[2, ["rent", "year", "flat", "house", "boat"]].tolist() == pytest.approx([525, 2020, 0, 0, 1])


def test_draws_are_numbered_copies_that_the_seed_decides(command, model):
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        command("impute", "run=model.pt", "data.path=gaps.csv", f"output={name}.csv", "draws=200", f"seed={seed}")
    assert Path("a.csv").read_text() == Path("b.csv").read_text() != Path("c.csv").read_text()
    drawn = pd.read_csv("a.csv")
    assert drawn["draw"].tolist() == np.repeat(range(200), 3).tolist()
    assert drawn["food"][::3].std() == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(
    ("text", "output", "message"),
    [
        (GAPS, "gaps.csv", "overwrite"),
        (GAPS.replace("480.00", "much"), "filled.csv", "much"),
        (GAPS.replace("food", "meals"), "filled.csv", "food"),
    ],
)
def test_a_bad_table_is_named_and_nothing_is_written(command, model, text, output, message):
    Path("gaps.csv").write_text(text)
    result = command("impute", "run=model.pt", "data.path=gaps.csv", f"output={output}")
    assert result.status == 1
    assert message in result.err
    assert Path("gaps.csv").read_text() == text
    assert not Path("filled.csv").exists()


def test_evaluate_names_the_columns_that_make_a_row_strange(command, model, ledger):
    rows = ledger[:40].copy()
    rows.loc[3, ["food", "total"]] += 300
    rows.loc[5, "total"] += 1
    rows.loc[8, "year"] = 2021
    rows.loc[9, "rent"] = np.nan
    rows.to_csv("new.csv", index=False)
    result = command("evaluate", "run=model.pt", "data.path=new.csv", "output=scores.csv")
    assert "is broken in 2 rows" in result.out
    scores = pd.read_csv("scores.csv")
    assert scores["id"].equals(rows["id"])
    assert set(scores["anomaly_score"].nlargest(3).index) == {3, 5, 8}
    assert scores["strange_columns"][[5, 8]].tolist() == ["total", "year"]
    assert scores["strange_columns"][3].startswith("food")
    np.testing.assert_allclose(scores["anomaly_p_value"].drop(9), model.anomaly_p_value(rows.drop(9)))
    assert scores.loc[9, ["anomaly_score", "anomaly_p_value"]].isna().all()


def test_rounded_samples_have_only_the_training_rows_values(command, model):
    command("sample", "run=model.pt", "n=300", "output=samples.csv", "rounded=true")
    drawn = pd.read_csv("samples.csv")
    assert set(drawn["grade"]) == {1, 2, 5}
    np.testing.assert_allclose(drawn["rent"] + drawn["food"], drawn["total"], rtol=1e-6)
