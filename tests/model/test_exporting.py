import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.export import Dim, export

import scorematch as sm
from scorematch.data import TableDataModule

STORED = Path(__file__).parent / "stored"


def exported(model, *inputs, size=Dim.AUTO):
    return export(model, tuple(values[:5] for values in inputs), dynamic_shapes=[{0: size}] * len(inputs))


def assert_same_values(program, model, *inputs, counts=(1, 9)):
    for count in counts:
        rows = [values[torch.arange(count) % len(values)] for values in inputs]
        torch.testing.assert_close(program(*rows), model(*rows), atol=1e-4, rtol=1e-4)


def test_the_stack_exports_with_its_floor_and_any_number_of_rows(wrapped):
    x = torch.randn(100, 2)
    stack = sm.StackEnergy(2, members=1, max_components=1)
    stack.entrants[1] = sm.PairwiseEnergy(2, penalty=[0.1, 1.0])
    stack.part("pairwise").initialize(x)
    stack.part("pairwise").weights.copy_(torch.tensor([1.0, 0.0]))
    stack.weights.copy_(torch.tensor([0.3, 0.9, 0.0]))
    model = wrapped(stack, x).eval()
    program = exported(model, x, size=Dim("rows")).module()
    assert_same_values(program, model, x, counts=(1, 2))
    stack.floor.fill_(0.5)
    program.get_buffer("energy.floor").fill_(0.5)
    assert_same_values(program, model, x)


def test_a_mixture_exports_for_more_rows_than_one_of_its_blocks(wrapped):
    x = torch.randn(100, 2)
    model = wrapped(sm.MixtureEnergy(2, 128), x)
    assert_same_values(exported(model, x).module(), model, x, counts=(3000,))


@pytest.mark.parametrize("name", ["v1/kde", "v2/polygon", "v3/diffusion_box"])
def test_stored_models_export(name):
    model = sm.load(STORED / f"{name}.pt")
    x = model.preprocessing.inverse(model.starts.flatten(1))
    program = exported(model, x).module()
    assert_same_values(program, model, x)
    if model.domain is not None:
        assert program(torch.cat([x[:1], x[:1] - 1e3])).isnan().tolist() == [False, True]


def conditional(given):
    data = TableDataModule(torch.randn(100, 1), given=given)
    width = data.conditions.width
    return sm.FittedModel.wrap(sm.ConditionalEnergy(sm.MLPEnergy(1 + width, [4]), width), data)


def test_conditions_are_encoded_in_the_program():
    given = pd.DataFrame({"time": np.linspace(1.7e9, 1.7e9 + 100, 100), "site": np.arange(100) % 3 + 1})
    model = conditional(given)
    x, c = torch.randn(100, 1), torch.tensor(given.to_numpy())
    file = io.BytesIO()
    torch.export.save(exported(model, x, c), file)
    program = torch.export.load(file).module()
    assert_same_values(program, model, x, c)
    c[1, 1] = 7
    assert program(x[:2], c[:2]).isnan().tolist() == [False, True]


def test_a_text_category_is_a_constant_of_the_program():
    model = conditional({"dose": np.linspace(0, 1, 100), "site": ["a", "b"] * 50})
    x, dose = torch.randn(9, 1), torch.rand(9)
    shapes = [{0: Dim.AUTO}, {"dose": {0: Dim.AUTO}, "site": None}]
    program = export(model, (x[:5], {"dose": dose[:5], "site": "b"}), dynamic_shapes=shapes).module()
    torch.testing.assert_close(program(x, {"dose": dose, "site": "b"}), model(x, {"dose": dose, "site": ["b"] * 9}))
    with pytest.raises(ValueError, match="'site' are text"):
        export(model, (x, torch.zeros(9, 2)))


def test_an_estimated_density_is_refused_plainly(wrapped):
    class Density(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = wrapped(sm.MLPEnergy(2, [4]), torch.randn(100, 2))

        def forward(self, x):
            return self.model.log_prob(x)

    with pytest.raises(NotImplementedError, match="log_normalizer"):
        export(Density(), (torch.randn(5, 2),))
