"""`Problem` and `Result`: the front door."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from attnfit.compute.work import Compute
from attnfit.errors import InputError
from attnfit.inference.fitting import fit_problem
from attnfit.inference.methods import fit_options
from attnfit.inference.problem.posed import Posed
from attnfit.inference.records import Fitted
from attnfit.progress import Progress, silent
from attnfit.report import saving, tables


class Problem(Posed):
    __doc__ = Posed.__doc__
    options = fit_options

    def fit(
        self,
        starts: int | None = None,
        seed: int = 0,
        intervals: str = "curvature",
        *,
        compute: Compute | None = None,
        progress: Progress = silent,
        **options: Any,
    ) -> "Result":
        """Fit each neuron. Further `options` are the fields of `FitOptions`."""
        chosen = self.options(starts, seed=seed, intervals=intervals, **options)
        return Result(**vars(fit_problem(self, chosen, compute or Compute(), progress)))


@dataclass(frozen=True, eq=False)
class Result(Fitted):
    problem: Problem

    def rerun(self) -> "Result":
        """Fit the same problem with the same options and seed."""
        if self.shared:
            raise InputError("This is one part of a joint fit. Open and rerun the whole fit.")
        return self.problem.fit(**vars(self.options))

    def to_frame(self) -> pd.DataFrame:
        """A row per neuron."""
        return saving.neuron_table(self)

    def figure(self, neuron: str | None = None) -> Any:
        """One neuron's data, curves, residuals and starts; or a population's summary."""
        from attnfit.report.figures import result_figure  # Matplotlib is slow to import

        return result_figure(self, neuron)

    def save(self, out: str | Path = "fits") -> Path:
        """Write the result's files into a folder of its own inside `out`, and return that."""
        return saving.write_result(
            self, Path(out, saving.fit_folder_name(self.problem, self.options))
        )

    def __repr__(self) -> str:
        return tables.as_text(tables.result_report(self))
