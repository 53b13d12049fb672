from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import scorematch as sm

OWN_FAMILY = """
import torch

class Spread(torch.nn.Module):
    def __init__(self, dim):
        super().__init__()
        self.log_scale = torch.nn.Parameter(torch.zeros(dim))

    def forward(self, x):
        return (x / self.log_scale.exp()).square().sum(1) / 2
"""


@pytest.fixture
def sizes():
    steps = np.random.default_rng(0).standard_normal((300, 3)).cumsum(1)
    frame = pd.DataFrame(np.exp(steps / 4), columns=["a", "größe", "c"]).assign(site="north", times=[1, 2] * 150)
    frame.to_csv("sizes.csv", index=False)
    return frame


def test_directions_in_degrees_give_a_table_a_file_and_a_picture(command):
    x = stats.vonmises_fisher([0.6, 0, 0.8], 5).rvs(200, 0)
    degrees = {"lat": np.degrees(np.arcsin(x[:, 2])), "long": np.degrees(np.arctan2(x[:, 1], x[:, 0]))}
    pd.DataFrame(degrees).to_csv("poles.csv", index=False)
    keys = ["data.path=poles.csv", "data.convert=latitude_longitude", "family=von_mises_fisher", "output=out/fit.csv"]
    assert "(concentration)" in command("estimate", *keys).out
    table = pd.read_csv("out/fit.csv", index_col=0)
    theta = np.linalg.solve(np.eye(3) - x.T @ x / 200, 2 * x.mean(0))
    assert list(table.estimate[:3]) == pytest.approx(theta)
    assert Path("out/fit.png").read_bytes().startswith(b"\x89PNG")
    assert "LogCosh(scale=" in command("estimate", *keys[:3], "loss=logcosh", "domain=sphere").out


def test_the_command_prints_what_python_gives(command, sizes):
    keys = ["data.path=sizes.csv", "family=dirichlet", "data.convert=proportions", "data.counts=times", "loss=logcosh"]
    rows = sizes[["a", "größe", "c"]]
    fit = sm.estimate(sm.families.Dirichlet(3), rows, kernel="logcosh", counts=sizes.times, convert="proportions")
    command("estimate", *keys, "output=fit.csv")
    assert list(pd.read_csv("fit.csv").estimate) == pytest.approx(fit.parameters["concentration"].tolist())


def test_a_column_of_degrees_with_clusters_gives_what_python_gives(command):
    random = np.random.default_rng(0)
    days = np.arange(300) // 10
    wind = pd.DataFrame({"day": days, "wind": (random.normal(0, 20, 30)[days] + random.normal(0, 20, 300)) % 360})
    wind.to_csv("wind.csv", index=False)
    keys = ["data.path=wind.csv", "family=von_mises", "data.convert=degrees", "data.clusters=day", "output=fit.csv"]
    assert "30 clusters" in command("estimate", *keys).out
    fit = sm.estimate(sm.families.VonMisesFisher(1), wind[["wind"]], convert="degrees", clusters=days)
    pd.testing.assert_frame_equal(pd.read_csv("fit.csv"), fit.to_frame(), check_like=True)


def test_a_graph_is_written_by_its_names(command, sizes):
    keys = ["data.path=sizes.csv", "data.exclude=times", "family=graph", "graph.fdr=0.01", "output=edges.csv"]
    assert "Left out 1 text column" in command("estimate", *keys, "data.convert=log").out
    edges = pd.read_csv("edges.csv")
    assert set(zip(edges["first"], edges["second"], strict=True)) == {("a", "größe"), ("größe", "c")}
    assert "a -- größe" in command("estimate", *keys[:4], "domain=positive", "graph.family=gamma").out


def test_a_users_class_takes_counts_and_fixed_entries(command, sizes):
    Path("spread.py").write_text(OWN_FAMILY)
    keys = ["data.path=sizes.csv", "family=spread.Spread", "data.counts=times", "fixed=[['log_scale[2]',0.5]]"]
    command("estimate", *keys, "output=fit.csv")
    table = pd.read_csv("fit.csv")
    assert table.estimate[0] == pytest.approx(np.log(np.average(sizes.a**2, weights=sizes.times)) / 2)
    assert (table.estimate[2], table.status[2]) == (0.5, "fixed")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["family=normal"], "Unknown family"),
        (["family=bingham"], "Row 0 (counting from 0) is outside the domain Sphere"),
        (["family=dirichlet"], "data.convert=proportions"),
        (["family=von_mises"], "takes one column of angles"),
        (["family=graph", "data.clusters=site"], "no weights, counts, clusters"),
        (["family=truncated_gaussian"], "needs its domain"),
        (["family=graph", "loss=logcosh"], "only loss=hyvarinen"),
        (["family=gaussian", "loss=denoising"], "one of Theorem 1's rules"),
        (["family=gaussian", "loss=mixed"], "one of Theorem 1's rules"),
        (["family=gaussian", "loss=custom"], "loss=custom is for training"),
        (["family=graph", "loss=custom", "loss._target_=my_file.MyLoss"], "loss=custom is for training"),
        (["family=bingham", "data.convert=latitude_longitude"], "as data.columns=[lat,long]"),
        (["family=gaussian", "output=sizes.csv"], "overwrite an input"),
    ],
)
def test_bad_input_ends_in_one_message(command, sizes, keys, message):
    result = command("estimate", "data.path=sizes.csv", *keys)
    assert result.status == 1
    assert message in result.err
