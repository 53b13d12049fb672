import io

import numpy as np
import pytest
import torch
from matplotlib.collections import LineCollection

from scorematch.drawing import graph_figure


def lines(figure):
    """The width of each line, by the names at its ends."""
    axes = figure.axes[0]
    names = {text.get_position(): text.get_text() for text in axes.texts}
    drawn = [line for line in axes.collections if isinstance(line, LineCollection)]
    return {"".join(names[tuple(end)] for end in line.get_segments()[0]): line.get_linewidth()[0] for line in drawn}


def test_a_matrix_and_a_list_draw_the_same_lines_between_the_right_names():
    matrix = torch.tensor([[9, 0.5, 0, 0], [0.5, 9, 0, -2], [0, 0, 9, 0], [0, -2, 0, 9]])
    found = lines(graph_figure("abcd", matrix))
    assert found == lines(graph_figure("abcd", [(0, 1, 0.5), (1, 3, -2)]))
    assert set(found) == {"ab", "bd"}
    assert found["bd"] > found["ab"]


def test_only_the_strongest_edges_are_drawn_and_the_title_says_so():
    figure = graph_figure("abc", [(0, 1, 0.1), (1, 2, -3), (0, 2, 1)], limit=2)
    assert set(lines(figure)) == {"bc", "ac"}
    assert "3 edges (the 2 strongest" in figure.axes[0].get_title()


def test_an_empty_graph_with_awkward_names_renders():
    file = io.BytesIO()
    graph_figure(["Cost ($_$)", "b"], np.zeros((2, 2)), title="$_$").savefig(file, format="png", dpi=20)
    assert file.getvalue().startswith(b"\x89PNG")


@pytest.mark.parametrize("strengths", [np.zeros((3, 3)), [(0, 2, 1.0)], [(0, 1, np.nan)]])
def test_strengths_that_do_not_fit_the_names_are_refused(strengths):
    with pytest.raises(ValueError, match=r"names need|finite strength"):
        graph_figure("ab", strengths)
