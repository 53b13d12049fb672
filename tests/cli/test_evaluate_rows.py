from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import scorematch as sm

QUICK = ["model=gaussian", "trainer.max_steps=2", "trainer.enable_progress_bar=false"]


def fitted(data, *overrides, **options):
    model = sm.fit(data, overrides=[*QUICK, *overrides], **options)
    model.save("model.pt")
    return model


def evaluate(command, *arguments):
    result = command("evaluate", "run=model.pt", "data.path=new.csv", "output=scores.csv", *arguments)
    assert result.status == 0, result.err
    return pd.read_csv("scores.csv", dtype=str, keep_default_na=False), result.out


def test_every_row_comes_back_with_its_ids(command):
    model = fitted(pd.DataFrame({"x": np.random.default_rng(0).normal(size=200)}))
    Path("new.csv").write_text(
        "tag,x,code,score,other\n# 2 well,0.5,007,good,1.5\n=1+1,,12,NA,2.5\n#3,-1,1e3,,0.5\nlast well,,,,\n,,,,\n"
    )
    scores, _ = evaluate(command)
    assert list(scores)[:7] == ["row", "energy", "score", "log_prob", "tag", "code", "score.1"]
    assert list(scores)[7:] == ["strange_columns", "anomaly_score", "anomaly_p_value"]
    assert scores["tag"].tolist() == ["# 2 well", "'=1+1", "#3", "last well", ""]
    assert scores["code"].tolist() == ["007", "12", "1e3", "", ""]
    assert scores["score.1"].tolist() == ["good", "NA", "", "", ""]
    assert (scores["energy"] == "").tolist() == [False, True, False, True, True]
    np.testing.assert_allclose(scores["energy"][[0, 2]].astype(float), model([0.5, -1.0]))

    pd.DataFrame({"x": [0.5, 2.0]}, pd.Index(["a", "b"], name="well")).to_parquet("new.csv")
    assert evaluate(command)[0]["well"].tolist() == ["a", "b"]


def test_conditions_and_weights(command):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"dose": rng.normal(size=2000), "site": rng.choice(["1", "2", "north", "south", "east"], 2000)}
    )
    frame["y"] = 2 * frame["dose"] + 3 * (frame["site"] == "2") + rng.normal(size=2000)
    fitted(frame, "trainer.max_steps=300", given=["dose", "site"])
    Path("new.csv").write_text("site,mg,y,n\n1,0.5,1.5,1\n2,,1,1\n2,-1,0,3\n1,0,0,0\n")
    scores, out = evaluate(command, "data.given=[mg,site]", "data.weights=n")
    residuals, scores = np.array([0.5, -1, 0]), scores.drop(index=1)
    np.testing.assert_allclose(scores["log_prob"].astype(float), stats.norm.logpdf(residuals), atol=0.15)
    np.testing.assert_allclose(scores["score"].astype(float), residuals**2 - 2, atol=0.35)
    assert f"log-likelihood: {np.average(scores['log_prob'].astype(float), weights=[1, 3, 0]):.5g}" in out
    assert "log-cosh" in evaluate(command, "data.given=[mg,site]", "loss=logcosh")[1]
    arguments = ("evaluate", "run=model.pt", "data.path=new.csv")
    assert "conditions are dose, site" in command(*arguments).err
    Path("new.csv").write_text("site,dose,y,n\nwest,0.5,1.5,-1\n")
    assert "unseen category 'west'" in command(*arguments).err
    assert "not negative" in command(*arguments, "data.weights=n").err


def test_a_model_on_a_domain_is_scored_by_the_domains_rule(command):
    frame = pd.DataFrame({"x": np.random.default_rng(0).gamma(3, size=200)})
    model = sm.fit(frame, overrides=["domain=positive", *QUICK[1:]])
    model.save("model.pt")
    Path("new.csv").write_text("x\n2.5\nNA\n-1\n0.5\n")
    scores, out = evaluate(command, "log_prob=false")
    x, step = torch.tensor([[2.5], [0.5]], dtype=torch.float64), 1e-2
    with torch.no_grad():
        flux = [model.domain.weights(at) * model.score(at) for at in (x + step, x - step)]
        expected = model.domain.weights(x) * model.score(x) ** 2 + (flux[0] - flux[1]) / step
    assert scores["score"][[0, 3]].astype(float).tolist() == pytest.approx(expected[:, 0].tolist(), abs=0.01)
    assert scores.loc[2, ["energy", "score"]].tolist() == ["inf", ""]
    assert "Row 3 of the data is outside the domain Positive" in out
