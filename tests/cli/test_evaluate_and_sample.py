from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import scorematch as sm


@pytest.fixture
def model(frame):
    frame.columns = ["mass", "=cost"]
    options = ["model=gaussian", "trainer.max_steps=50", "callbacks.figures=0", "preprocessing.log=[mass]"]
    return sm.fit(frame, overrides=options, folder="run")


def test_evaluate_keeps_every_row_in_order(command, model, frame):
    new = frame[:6].copy()
    new.iloc[1, 0], new.iloc[3, 0] = np.nan, -1
    new.iloc[:, ::-1].rename(columns=str.upper).assign(note="text").to_csv("new.csv", index=False)
    result = command("evaluate", "run=run", "data.path=new.csv", "output=scores.csv")
    scores, kept = pd.read_csv("scores.csv"), [0, 2, 4, 5]
    x = torch.tensor(new.to_numpy()[kept])
    expected = sm.ScoreMatchingLoss(reduction="none")(lambda x: model(x), x).detach()
    assert scores["row"].tolist() == [1, 2, 3, 4, 5, 6]
    np.testing.assert_allclose(scores["score"][kept], expected, rtol=1e-4)
    np.testing.assert_allclose(scores["energy"][kept], model(x).detach(), rtol=1e-5)
    np.testing.assert_allclose(scores["log_prob"][kept], model.log_prob(x).detach(), rtol=1e-5)
    assert scores.iloc[1, 1:4].isna().all()
    assert scores["note"].tolist() == ["text"] * 6
    assert scores["energy"][3] == np.inf
    assert "4 of 6 rows, in the data's own units" in result.out
    assert f"± {expected.std() / 2:.2g}" in result.out
    assert "log-cosh" in command("evaluate", "run=run", "data.path=new.csv", "loss=logcosh").out


def test_evaluate_names_what_is_wrong(command, model, frame):
    frame.to_csv("new.csv", index=False)
    frame[["mass"]].to_csv("narrow.csv", index=False)
    assert "would overwrite" in command("evaluate", "run=run", "data.path=new.csv", "output=new.csv").err
    assert "=cost" in command("evaluate", "run=run", "data.path=narrow.csv").err
    assert "no model at absent" in command("evaluate", "run=absent", "data.path=new.csv").err
    assert "run needs a value" in command("evaluate", "data.path=new.csv").err


@pytest.mark.parametrize("method", ["auto", "mala", "hmc"])
def test_samples_follow_the_model_and_read_back(command, model, frame, method):
    result = command("sample", "run=run", "n=1000", f"method={method}", "output=out/é.csv")
    assert method == "auto" or all(word in result.out for word in ("acceptance", "effective sample size", "R-hat"))
    assert ",=cost" not in Path("out/é.csv").read_text("utf-8")
    table = sm.data.read_table("out/é.csv", columns=model.columns)
    assert table.values.shape == (1000, 2)
    np.testing.assert_allclose(table.values.mean(0), frame.mean(), rtol=0.08)
