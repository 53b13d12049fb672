from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scorematch as sm


@pytest.mark.slow
def test_samples_are_written_beside_their_conditions(command):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": random.uniform(0, 10, 600), "site": random.choice(["north", "south"], 600)})
    frame["y"] = 10 * frame.dose + 200 * (frame.site == "south") + 10 * random.normal(size=600)
    overrides = ["model=mixture", "model.components=2", "data.given=[dose,site]", "trainer.max_steps=0"]
    sm.fit(frame, overrides=overrides).save("model.pt")
    quick = ["run=model.pt", "warmup=20", "chains=16"]

    assert command("sample", *quick, "n=200", "given={site:south,dose:5}").status == 0
    drawn = pd.read_csv("samples.csv")
    assert drawn.drop(columns="y").drop_duplicates().to_dict("records") == [{"dose": 5, "site": "south"}]
    assert (len(drawn), drawn.y.mean()) == (200, pytest.approx(250, abs=5))

    frame.head(50).to_csv("new.csv", index=False)
    assert command("sample", *quick, "given=new.csv", "output=each.csv").status == 0
    drawn = pd.read_csv("each.csv")
    assert drawn.site.tolist() == frame.site[:50].tolist() and (drawn.y - frame.y[:50]).std() < 20

    assert "given={dose:...,site:...}" in command("sample", *quick).err
    assert "unseen category 'east'" in command("sample", *quick, "given={site:east,dose:5}").err


@pytest.mark.parametrize("arguments", ["sample n=10000000000 given=0.5", "impute draws=10000000000 data.path=gaps.csv"])
def test_too_many_draws_are_refused_with_the_limit(command, untrained, memory_limit, arguments):
    memory_limit(8e9)
    Path("gaps.csv").write_text("x0,x1,c0\n0.5,,0.5\n")
    rows = np.random.default_rng(0).normal(size=(100, 3))
    sm.fit(rows[:, :2], given=rows[:, 2], overrides=["model=gaussian", *untrained]).save("model.pt")
    result = command(*arguments.split(), "run=model.pt")
    assert (result.status, "limit is 8.0 GB" in result.err) == (1, True)
