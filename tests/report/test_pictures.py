import pytest
import torch
from support import close, tensor

import torch_botec as tb


def test_a_map_takes_tensors_with_a_graph_and_labels_the_decision():
    network = tb.datasets.braess()
    ratio = tensor([0.1, 0.5, 0.2, 0.9, 0.3]).requires_grad_()
    figure = tb.report.load_map(network, {"Today": ratio}, decision=tensor([0, 0, 0, 6.5, 0]))
    axes = figure.axes[0]
    widths = axes.collections[0].get_linewidths()
    close((widths - widths[0]) / (widths[-1] - widths[0]), [0, 0.125, 0.25, 0.5, 1])
    assert "6.5" in [label.get_text() for label in axes.texts]
    with pytest.raises(tb.InputError, match="Today has shape"):
        tb.report.load_map(network, {"Today": torch.ones(4)})


def test_the_objective_plot_draws_the_best_so_far():
    history = [{"iteration": k, "objective": v} for k, v in enumerate([5.0, 7.0, 3.0])]
    assert tb.report.objective_plot(history).axes[0].lines[1].get_ydata().tolist() == [5, 5, 3]
