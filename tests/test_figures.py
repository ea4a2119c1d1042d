"""What a paper needs of a result: a figure in any format, a LaTeX table and tidy rows."""

import functools
import itertools
import json

import numpy as np
import pytest
from matplotlib.text import Text

from bayesqueue_gym import agents, benchmark, compare, evaluate, explain, long_run, trace
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.experiments.sweeps import workers
from bayesqueue_gym.experiments.sweeps.summary import summarize
from bayesqueue_gym.experiments.sweeps.sweep import run_cells, run_sweep
from bayesqueue_gym.experiments.sweeps.sweep_file import read_cells
from bayesqueue_gym.support.tables import latex_table, over_optimum
from tests.support import cli, within

pytestmark = pytest.mark.filterwarnings("ignore::bayesqueue_gym.errors.SetupWarning")

NAME = "switching-curve"
SIGNATURES = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml"}


def policies():
    return {"whittle": agents.WhittlePolicy(NAME), "thompson": agents.ThompsonPolicy(NAME)}


MAKERS = {
    "evaluation": lambda: evaluate(policies()["whittle"], episodes=200, sharpen=True),
    "comparison": lambda: compare(policies(), episodes=200),
    "explanation": lambda: explain(policies()["thompson"], episodes=50, name="thompson"),
    "trace": lambda: trace(policies(), episodes=200),
    "long_run": lambda: long_run(policies()["whittle"], duration=1e3, warm_up=10),
    "long runs": lambda: compare(policies(), NAME, long_run=True, duration=1e3),
    "report": lambda: benchmark("thompson", [NAME], seeds=2, episodes=50),
}


@functools.cache
def result(kind):
    return MAKERS[kind]()


def texts_in(figure):
    """Each text that is drawn. A tick beyond its axis has a label too, which is left out."""
    figure.draw_without_rendering()
    hidden = set()
    for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
        low, high = sorted(axis.get_view_interval())
        shown = len(axis.get_majorticklocs())
        for j, tick in enumerate(axis.majorTicks):
            if j >= shown or not low <= tick.get_loc() <= high:
                hidden |= {tick.label1, tick.label2}
    return [x for x in figure.findobj(Text) if x.get_visible() and x.get_text() and x not in hidden]


def assert_no_labels_overlap(figure):
    boxes = [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in texts_in(figure)]
    pairs = itertools.combinations(boxes, 2)
    assert [(one, other) for (one, a), (other, b) in pairs if a.overlaps(b)] == []
    page = figure.bbox.padded(2)
    assert [text for text, box in boxes if page.count_contains(box.get_points()) < 2] == []


@pytest.mark.parametrize("kind", MAKERS)
def test_a_figure_has_no_label_on_another(kind):
    assert_no_labels_overlap(result(kind).plot())


@pytest.mark.parametrize(("kind", "format"), list(zip(MAKERS, itertools.cycle(SIGNATURES))))
def test_a_result_saves_its_figure_in_the_format_asked_for(kind, format, tmp_path):
    result(kind).save(tmp_path, format)
    (figure,) = tmp_path.glob(f"*.{format}")
    assert figure.read_bytes().startswith(SIGNATURES[format])
    assert figure.with_suffix(".tex").read_text("utf-8") == result(kind).to_latex()


@pytest.mark.parametrize("kind", MAKERS)
def test_rows_are_plain_data_with_the_same_columns(kind):
    rows = json.loads(json.dumps(result(kind).rows(), allow_nan=False))
    assert len({tuple(row) for row in rows}) == 1


@pytest.mark.parametrize("kind", ["comparison", "explanation", "trace", "long runs", "report"])
def test_a_name_can_be_set(kind):
    figure = result(kind).plot(names={"thompson": "Sampling & more"})
    shown = " ".join(text.get_text() for text in texts_in(figure))
    assert ("Sampling & more" in shown, "thompson" in shown) == (True, False)
    with pytest.raises(InputError, match="Did you mean 'thompson'"):
        result(kind).plot(names={"tompson": "x"})


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.png, \.pdf or \.svg"):
        result("comparison").plot(tmp_path / "figure.bmp")


def test_latex_escapes_what_it_would_read_as_markup():
    table = latex_table(["a_b", "95%"], [["[x] & y", "1 ± 2"], ["old", "≤ 3"]], {"old": "#1"})
    assert table.splitlines()[2:6] == [
        r"a\_b & 95\% \\",
        r"\midrule",
        r"{[}x] \& y & 1 $\pm$ 2 \\",
        r"\#1 & $\le$ 3 \\",
    ]


@pytest.mark.parametrize(
    ("regret", "text"), [(1.001, "≤ 0.1%"), (1.01, "+0.8 to 1.0%"), (0.99, "≤ 0.0%")]
)
def test_a_distance_from_the_optimum_allows_for_the_whole_bracket(regret, text):
    assert over_optimum(regret, 1, 1.002) == text


def test_compare_never_shows_the_optimum_above_itself():
    header, cells = compare({"best": agents.ExactDPPolicy(NAME)}, episodes=50).table()
    assert cells[0][header.index("from optimum, at most")] == "optimal"


def test_a_trace_ends_at_the_regret_of_its_horizon():
    policy = agents.ThompsonPolicy(NAME)
    rows = trace(policy, episodes=300, seed=2, horizon=80).rows()
    *_, last = (row for row in rows if "regret" in row["quantity"])
    expected = evaluate(policy, episodes=300, seed=2, horizon=80)
    assert (last["step"], last["mean"]) == (80, pytest.approx(expected.regret))
    assert last["time"] == 80 / policy.scenario.step_rate


def test_a_traced_belief_starts_at_the_prior_and_moves_toward_the_truth():
    # The second class of `exploration` pays 7.4 or 14.6 on average, the latter with chance 0.3.
    def second_first(observations):
        return np.where(observations[:, 1] > 0, 2, 1)

    rows = trace(second_first, "exploration", 500).rows()
    for truth, mean in (("above", 14.6), ("below", 7.4)):
        first, *_, last = (row for row in rows if row["truth"] == truth)
        assert first["mean"] == pytest.approx(0.3 * 14.6 + 0.7 * 7.4)
        assert within(last["mean"], 0.01, mean)


def test_two_policies_maps_stand_side_by_side():
    first, second = (agents.PriorityPolicy(NAME, order) for order in ([1, 2], [2, 1]))
    figure = explain(first, episodes=50, against=second, against_name="reversed").plot()
    left, middle = (panel.collections[0].get_array() for panel in figure.axes[:2])
    assert (set(left.compressed()), set(middle.compressed())) == ({1}, {2})
    assert figure.axes[1].get_title("left").startswith("reversed")
    assert_no_labels_overlap(figure)


def test_the_commands_save_in_a_format_and_under_new_names(tmp_path):
    common = "--scenario", NAME, "--episodes", 20, "--out", tmp_path, "--format", "svg"
    for command in ("compare -p greedy", "trace greedy", "explain greedy --against thompson"):
        assert cli(*command.split(), *common, "--label", "greedy=Myopic").exit_code == 0
    assert [b"Myopic" in path.read_bytes() for path in tmp_path.glob("*.svg")] == [True] * 3


# Sweeps.

AGENT = """
import numpy as np
from bayesqueue_gym.agents import EpsilonGreedyPolicy

def seeded(scenario, seed, noise):
    return EpsilonGreedyPolicy(scenario, noise, seed=seed)

def unseeded(scenario):
    return EpsilonGreedyPolicy(scenario, 0.5, seed=0)
"""


def sweep_here(folder, text):
    """Run a sweep in this process, which is quicker than in a worker."""
    (folder / "agent.py").write_text(AGENT)
    (folder / "sweep.toml").write_text(f'scenarios = ["{NAME}"]\nepisodes = 100\n{text}')
    return summarize(run_cells(read_cells(folder / "sweep.toml"), folder, workers.here(), False))


def test_a_swept_value_gets_a_column_and_a_line(tmp_path):
    key = "classes.2.reward.prior"
    grid = f"grid = {{ {key} = [0.1, 0.3, 0.5, 0.7, 0.9] }}"
    swept = sweep_here(tmp_path, f'policies = ["whittle", "thompson"]\n{grid}')
    rows = [row for row in swept.summary if row["policy"] == "whittle"]
    figure = swept.plot_line(key)
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[r[key], r["regret"]] for r in rows]
    assert [row[key] for row in swept.rows()[::2]] == [0.1, 0.3, 0.5, 0.7, 0.9]
    assert_no_labels_overlap(figure)
    assert_no_labels_overlap(swept.plot())


def test_a_users_function_gets_its_seed_and_its_grid_values(tmp_path):
    text = 'policies = ["agent.py:seeded"]\nseeds = [0, 1]\ngrid = { noise = [0.2, 0.6] }'
    swept = sweep_here(tmp_path, text)
    (row,) = (row for row in swept.cells if (row["noise"], row["seed"]) == (0.6, 1))
    policy = agents.EpsilonGreedyPolicy(NAME, 0.6, seed=1)
    assert row["regret"] == evaluate(policy, episodes=100, seed=1).regret
    assert [row["seeds"] for row in swept.summary] == [2, 2]


def test_one_policy_under_three_seeds_counts_once(tmp_path):
    swept = sweep_here(tmp_path, 'policies = ["agent.py:unseeded"]\nseeds = [0, 1, 2]')
    assert (swept.summary[0]["seeds"], swept.summary[0]["evaluations"]) == (1, 3)
    assert "†" in swept.markdown()
    assert "3 seeds gave only 1 different policy" in swept.warned[0]["warnings"]


def test_a_value_that_no_function_takes_is_refused(tmp_path):
    with pytest.raises(InputError, match="unknown setting 'nois'"):
        sweep_here(tmp_path, 'policies = ["agent.py:seeded"]\ngrid = { nois = [0.2] }')


@pytest.mark.slow
def test_a_sharpened_sweeps_curve_ends_at_its_score(tmp_path):
    (tmp_path / "sweep.toml").write_text(
        f'scenarios = ["{NAME}"]\nepisodes = 100\nsharpen = true\nnames = {{ ppo = "Ours" }}\n'
        'policies = ["optimum"]\nalgorithms = ["ppo"]\nsettings = { steps = 2048, checkpoints = 2 }'
    )
    swept = run_sweep(tmp_path / "sweep.toml", tmp_path / "out", workers=1, format="svg")
    optimum, learner = swept.summary
    ((curve,),) = swept.curves[NAME].values()
    assert curve[-1]["regret"] == learner["regret"]
    assert optimum["over_optimum"] == 0
    assert b"Ours" in (tmp_path / "out" / "curves.svg").read_bytes()
    assert_no_labels_overlap(swept.plot_curves())
