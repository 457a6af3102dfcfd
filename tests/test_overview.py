import io
import warnings

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from report_samples import sample_curves, sample_solution

from stackelberg_mfg.reporting.figures import png_bytes
from stackelberg_mfg.reporting.overview import draw_overview


def panels_of(solution):
    figure = draw_overview(solution)
    assert imread(io.BytesIO(png_bytes(figure))).std() > 0
    return {panel.get_title(): panel for panel in figure.axes}


def legend_of(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


def test_panels_show_the_solution_and_rounding_is_not_magnified():
    solution = sample_solution()
    panels = panels_of(solution)
    assert list(panels) == [
        "Loss",
        "Penalty and terminal residual",
        "Policy λ",
        "Mean state",
        "Mean value Y",
        "Mean control",
        "Law of X: median, 50 % and 90 %",
        "Control α",
    ]
    found, exact = panels["Policy λ"].lines
    assert np.array_equal(found.get_ydata(), solution.curves["policy_0"])
    assert np.array_equal(exact.get_ydata(), solution.exact_curves["policy_0"])
    for title in ("Mean state", "Mean control"):
        assert np.ptp(panels[title].get_ylim()) > 1000 * np.ptp(panels[title].lines[0].get_ydata())
    assert np.ptp(panels["Policy λ"].get_ylim()) < 1.5 * np.ptp(solution.curves["policy_0"])


@pytest.mark.parametrize("status", ["converged", "not_converged"])
def test_title_gives_the_status(status):
    title = draw_overview(sample_solution(summary={"status": status})).get_suptitle()
    assert title.endswith(": " + status.replace("_", " "))


def test_contract_shows_effort_and_payment_and_wild_losses_do_not_hide_the_rest():
    losses = -3 + 1e9 * 0.1 ** np.arange(100.0)
    losses[[50, 60]] = np.nan, np.inf
    x = np.linspace(0, 5, 50)
    solution = sample_solution(
        policy=False, losses=losses, payment_sample=(x, 2 * x), summary={"exact_principal_cost": -3.1}
    )
    panels = panels_of(solution)
    assert "Mean effort" in panels and "Policy λ" not in panels
    assert np.array_equal(panels["Payment ξ"].lines[0].get_xydata(), np.c_[x, 2 * x])
    bottom, top = panels["Loss (extreme values cut off)"].get_ylim()
    assert -4 < bottom < -3.1 and -3 < top < 0


def test_finite_game_names_its_states_as_plain_text():
    states = ("$\\broken{$", "_hidden", "回復")
    unregulated = {name: curve / 2 for name, curve in sample_curves(3).items()}
    game = type("Flu", (), {"states": states, "_dynamics": "jumps", "T": 2})()
    solution = sample_solution(
        3, game=game, unregulated_curves=unregulated, control=lambda t, x: np.ones((len(t), len(x), 1))
    )
    with matplotlib.rc_context({"text.usetex": True}):
        shares = panels_of(solution)["Shares of the states"]
    assert legend_of(shares) == [*states, "no regulator"]
    assert np.array_equal(shares.lines[1].get_ydata(), unregulated["mean_state_0"])
    assert len(shares.lines) == 6
    with warnings.catch_warnings(action="ignore"):
        shares.figure.canvas.draw()


def test_the_law_and_the_control_are_drawn_where_the_agents_are():
    panels = panels_of(sample_solution(3))
    outer_band = panels["Law of X[0]: median, 50 % and 90 %"].collections[0].get_paths()[0].vertices
    assert np.ptp(outer_band[outer_band[:, 0] == 2, 1]) == pytest.approx(2 * 1.645 * 3, rel=0.1)
    control = panels["Control α"]
    assert control.get_ylabel() == "X[2]"
    (slices,) = control.collections
    heights = [path.vertices[:4, 1].mean() for path in slices.get_paths()]
    assert np.corrcoef(heights, slices.get_array())[0, 1] < -0.99


def test_dynamic_programming_has_no_panel_of_residuals():
    assert "Penalty and terminal residual" not in panels_of(sample_solution(summary={"solver": "bellman"}))


def test_thirty_dimensions_and_one_step_stay_readable():
    panels = panels_of(sample_solution(30, losses=[1.0]))
    assert len(panels["Policy λ, 30 components"].lines) == 60
    assert legend_of(panels["Policy λ, 30 components"]) == ["exact"]
    assert panels["Loss"].lines[0].get_marker() == "o"


def test_no_history_is_said_in_words_and_a_zero_residual_has_no_panel():
    assert panels_of(sample_solution(losses=[]))["Loss"].texts[0].get_text() == "no training steps"
    solution = sample_solution()
    for row in solution.history:
        row.update(penalty=0.0, terminal_residual=0.0)
    assert "Penalty and terminal residual" not in panels_of(solution)
