"""Fit models of visual attention to neurons' responses.

    from attnfit import Problem
    result = Problem("microcircuit", "williford2006").fit()
    result.save()

Names load on first use, so importing this package neither imports JAX nor changes its settings.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from attnfit.compute.precision import computing_in as computing_in
    from attnfit.compute.process import configure_process as configure_process
    from attnfit.compute.work import Compute as Compute
    from attnfit.data.catalogue import dataset_names as dataset_names
    from attnfit.data.catalogue import provenance as provenance
    from attnfit.data.conditions import Conditions as Conditions
    from attnfit.data.read import read_table as read_table
    from attnfit.data.table import Table as Table
    from attnfit.errors import InputError as InputError
    from attnfit.inference.comparison import compare as compare
    from attnfit.inference.design import rank_conditions as rank_conditions
    from attnfit.inference.joint import JointProblem as JointProblem
    from attnfit.inference.problem import Problem as Problem
    from attnfit.inference.result import Result as Result
    from attnfit.inference.sensitivity import local as local
    from attnfit.inference.sensitivity import sobol as sobol
    from attnfit.inference.sensitivity import sweep as sweep
    from attnfit.inference.simulation import simulate as simulate
    from attnfit.inference.simulation import time_course as time_course
    from attnfit.inference.study import Study as Study
    from attnfit.models.base import Model as Model
    from attnfit.models.maths import power as power
    from attnfit.models.parameters import parameter as parameter
    from attnfit.models.parameters import setting as setting
    from attnfit.models.registry import load_model as load_model
    from attnfit.models.spiking.base import SpikingModel as SpikingModel
    from attnfit.report.result_format import load_result as load_result

_HOMES = {
    "Compute": "compute.work",
    "Conditions": "data.conditions",
    "InputError": "errors",
    "JointProblem": "inference.joint",
    "Model": "models.base",
    "Problem": "inference.problem",
    "Result": "inference.result",
    "SpikingModel": "models.spiking.base",
    "Study": "inference.study",
    "Table": "data.table",
    "compare": "inference.comparison",
    "computing_in": "compute.precision",
    "configure_process": "compute.process",
    "dataset_names": "data.catalogue",
    "load_model": "models.registry",
    "load_result": "report.result_format",
    "local": "inference.sensitivity",
    "parameter": "models.parameters",
    "power": "models.maths",
    "provenance": "data.catalogue",
    "rank_conditions": "inference.design",
    "read_table": "data.read",
    "setting": "models.parameters",
    "simulate": "inference.simulation",
    "sobol": "inference.sensitivity",
    "sweep": "inference.sensitivity",
    "time_course": "inference.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'attnfit' has no attribute '{name}'")
    return getattr(importlib.import_module(f"attnfit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
