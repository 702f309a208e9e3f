"""Reporting and saving a comparison of models."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from rich.console import Group
from rich.text import Text

from attnfit.files import writable_folder, write_json
from attnfit.inference.comparison import Ranking, Standing
from attnfit.report.result_format import FORMAT
from attnfit.report.saving import write_frame
from attnfit.report.style import house_style, literal, save_figure
from attnfit.report.tables import grid


def comparison_document(comparison: Ranking) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "ranking": [vars(standing) for standing in comparison.ranking],
        "neurons": comparison.neurons,
        "folds": comparison.folds,
        "options": vars(comparison.options),
        "notices": comparison.notices,
    }


def comparison_report(comparison: Ranking) -> Group:
    def spread(value: float | None, error: float | None, digits: int) -> str:
        return "–" if value is None else f"{value:+.{digits}f}±{error:.{digits}f}"

    def row(s: Standing) -> list[Any]:
        best = s.verdict == "best"
        return [
            s.model + "*" * bool(s.cannot_express),
            s.n_free,
            s.aicc,
            s.bic,
            "" if best else spread(s.delta_aicc, s.delta_aicc_se, 1),
            "–" if s.cv_r2 is None else f"{s.cv_r2:.3f}",
            "" if best else spread(s.delta_cv_r2, s.delta_cv_r2_se, 3),
            s.verdict,
        ]

    parts: list[Any] = []
    for dataset in dict.fromkeys(s.dataset for s in comparison.ranking):
        own = [s for s in comparison.ranking if s.dataset == dataset]
        header = ["Model", "k", "AICc", "BIC", "ΔAICc", "CV R²", "ΔCV R²", ""]
        table = grid(header, map(row, own))
        table.show_edge, table.padding, table.columns[0].no_wrap = False, (0, 0), True
        parts += [Text(dataset, style="bold"), table]
        for columns in dict.fromkeys(tuple(s.cannot_express) for s in own if s.cannot_express):
            blind = ", ".join(s.model for s in own if tuple(s.cannot_express) == columns)
            parts.append(Text(f"* Cannot express {', '.join(columns)}: {blind}."))
        parts += [Text(f"{s.model}: {s.note}.") for s in own if s.note]
        parts.append(Text())
    return Group(*parts, Text("Differences are from the first model, ± their standard error."))


@house_style()
def comparison_figure(comparison: Ranking) -> Figure:
    """Models by datasets, coloured by cross-validated R², or by R² without folds."""
    datasets = list(dict.fromkeys(s.dataset for s in comparison.ranking))
    models = list(dict.fromkeys(row["model"] for row in comparison.neurons))
    models += sorted({s.model for s in comparison.ranking} - set(models))
    size = max(6.2, 1.08 * len(datasets) + 2.2), 0.45 * len(models) + 1.5
    figure = Figure(figsize=size)
    axes = figure.add_subplot()
    shown = np.full((len(models), len(datasets)), np.nan)
    for s in comparison.ranking:
        y, x = models.index(s.model), datasets.index(s.dataset)
        value = s.cv_r2 if comparison.folds else s.r2
        shown[y, x] = np.nan if value is None else value
        colour = "white" if value is not None and value > 0.82 else "black"
        style: Any = {"ha": "center", "va": "center", "color": colour}
        text = ("–" if value is None else f"{value:.3f}") + "*" * bool(s.cannot_express)
        axes.text(x, y - 0.14, text, weight="bold" if s.verdict == "best" else "normal", **style)
        if s.delta_aicc is not None:
            axes.text(x, y + 0.22, f"ΔAICc {s.delta_aicc:.1f}", fontsize=6.5, **style)
        if s.verdict in ("best", "tie"):
            line = "-" if s.verdict == "best" else ":"
            axes.add_patch(
                Rectangle(
                    (x - 0.47, y - 0.44), 0.94, 0.88, fill=False, color="#ffb000", lw=1.8, ls=line
                )
            )
    axes.imshow(shown, cmap="Blues", vmin=0.5, vmax=1.05, aspect="auto")
    axes.set_xticks(range(len(datasets)), [literal(name[-24:]) for name in datasets])
    axes.set_yticks(range(len(models)), [literal(name) for name in models])
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    measure = f"R² on held-out conditions ({comparison.folds} folds)" if comparison.folds else "R²"
    figure.suptitle(measure, x=0.01, ha="left")
    figure.supxlabel(
        "Solid frame: lowest AICc. Dotted: a tie with it. * Cannot express all that varies.",
        fontsize=8,
    )
    return figure


def write_comparison(comparison: Ranking, folder: Path) -> Path:
    write_json(writable_folder(folder) / "comparison.json", comparison_document(comparison))
    rows = [vars(s) | {"cannot_express": ", ".join(s.cannot_express)} for s in comparison.ranking]
    write_frame(folder / "ranking.csv", pd.DataFrame(rows))
    write_frame(folder / "neurons.csv", pd.DataFrame(comparison.neurons))
    save_figure(comparison_figure(comparison), folder / "comparison")
    return folder
