import io

import matplotlib
from matplotlib.figure import Figure

from attnfit import Problem
from tests.simulated import FREE, means

USERS_SETTINGS = {
    "text.usetex": True,
    "text.latex.preamble": r"\usepackage{no-such-package}",
    "text.parse_math": False,
    "font.family": "No Such Font",
    "figure.autolayout": True,
    "figure.dpi": 3000,
    "savefig.bbox": "tight",
    "savefig.transparent": True,
    "axes.facecolor": "black",
    "xtick.labelsize": 90,
    "svg.image_inline": False,
}


def test_a_users_matplotlib_settings_change_no_figure_and_are_left_alone(tmp_path):
    result = Problem("contrast-gain", means(), FREE).fit(8)
    plain = result.save(tmp_path / "plain")
    with matplotlib.rc_context(USERS_SETTINGS):
        styled = result.save(tmp_path / "styled")
        result.figure().savefig(io.BytesIO(), dpi=20)
        assert matplotlib.rcParams["text.usetex"]
    assert (styled / "fit.png").read_bytes() == (plain / "fit.png").read_bytes()


def test_a_fault_in_drawing_loses_no_result(cli, monkeypatch, caplog, tmp_path):
    def broken(*_, **__):
        raise RuntimeError("no fonts")

    monkeypatch.setattr(Figure, "savefig", broken)
    means().to_csv("means.csv", index=False)
    run = cli(
        "fit", "means.csv", "--model", "contrast-gain", "--free", ",".join(FREE), "--starts", 8
    )
    assert run.code == 0 and "attention_gain" in run.out
    assert "Could not draw" in caplog.text and "no fonts" in caplog.text
    assert list(tmp_path.glob("fits/*/parameters.csv")) and not list(tmp_path.glob("fits/*/*.png"))
    run = cli("data", "means.csv", "--plot")
    assert run.code == 0 and "contrast" in run.out and "Could not draw the data" in caplog.text
