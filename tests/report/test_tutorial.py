import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

TUTORIAL = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text(encoding="utf-8")


@pytest.mark.full
def test_the_tutorial_runs_and_finds_the_effect_that_it_simulated(cli):
    for language, code in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL, re.DOTALL):
        if language == "python":
            exec(code, {})
        else:
            run = cli(*shlex.split(code.replace("\\\n", " "))[1:])
            assert run.code == 0 and "Could not draw" not in run.err, run.err
    folder = Path(run.out.rpartition("Saved in ")[2].strip())
    rows = pd.read_csv(folder / "differences.csv")
    (found,) = rows[rows.neuron.isna() & (rows.parameter == "attention_gain")].itertuples()
    assert found.ratio_low < 1.15 / 1.5 < found.ratio_high < 1
    quoted = re.search(r"by a factor of ([\d.]+) \(95%: ([\d.]+) to ([\d.]+)\)", TUTORIAL).groups()
    expected = [found.ratio, found.ratio_low, found.ratio_high]
    assert list(map(float, quoted)) == pytest.approx(expected, abs=0.02)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "attention_gain is 0.7" in page and "drawn from one population" in page
