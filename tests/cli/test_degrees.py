import numpy as np
import pandas as pd
import pytest

import scorematch as sm

SHORT = ["data=file", "data.path=places.csv", "domain=sphere", "hydra.run.dir=run", "trainer.max_steps=0"]
SHORT += ["model.hidden=[4]"]


def places(longitude):
    random = np.random.default_rng(0)
    return pd.DataFrame({"Longitude": random.normal(longitude, 3, 80), "lat": random.normal(50, 2, 80)})


@pytest.mark.slow
@pytest.mark.parametrize("longitude", [-20, 250])
def test_the_commands_take_degrees_to_a_map_likelihoods_and_samples(command, tmp_path, longitude):
    table = places(longitude)
    table.to_csv("places.csv", index=False)
    trained = command("train", *SHORT, "callbacks.figures=1")
    assert trained.status == 0 and (tmp_path / "run/figures/density.png").exists()
    log = (tmp_path / "run/train.log").read_text()
    assert "Took lat as the latitude" in log and "uniform density" in log
    assert command("sample", "run=run", "n=300").status == 0
    drawn = pd.read_csv("samples.csv")
    assert list(drawn) == ["Longitude", "lat"] and drawn.median().tolist() == pytest.approx([longitude, 50], abs=3)

    assert command("evaluate", "run=run", "data.path=places.csv", "output=scores.csv").status == 0
    east, north = np.radians(table.to_numpy()).T
    vectors = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    model = sm.load("run")
    for rows in (vectors, table[["lat", "Longitude"]], table.to_numpy()):
        np.testing.assert_allclose(model.log_prob(rows), pd.read_csv("scores.csv").log_prob, atol=0.02)


def test_unnamed_degrees_are_asked_for_and_checked(command):
    places(250).to_csv("places.csv", index=False, header=False)
    assert "data.convert=latitude_longitude" in command("train", *SHORT).err
    assert "no place at the latitude 250" in command("train", *SHORT, "data.convert=latitude_longitude").err
