"""Every rate model's bin means from SciPy's `solve_ivp`, in the time of the table.

The latency delays the input here, where the package moves the times at which it reads.
"""

import dataclasses
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from tests.models import numpy_microcircuit, numpy_rate_models


def equations(name, values, condition):
    """`change(y, drive)` per time constant, `response(y)`, and the resting state."""
    p, c = SimpleNamespace(**values), condition
    if name == "microcircuit":
        fields = {key: np.asarray(getattr(c, key)) for key in numpy_microcircuit.FIELDS}
        change, unpack, rest = numpy_microcircuit.equations(values, fields)
        if p.input_baseline:
            rest = solve_ivp(lambda t, y: change(y, 0), (0, 40), rest, rtol=1e-7).y[:, -1]
        return (
            change,
            lambda y: p.gain * (p.baseline + (1 - p.baseline) * unpack(y)[1][10, 0]),
            rest,
        )
    if name == "biased-competition":

        def shunted(y, drive):
            e, i = numpy_rate_models.shunting_inputs(p, c, drive)
            return (p.r_max - y) * e - y * i - p.decay * y

        e, i = numpy_rate_models.shunting_inputs(p, c, 0)
        return shunted, lambda y: p.offset + y[0], np.array([p.r_max * e / (e + i + p.decay)])
    response = getattr(numpy_rate_models, name.replace("-", "_"))
    blank, full = response(p, dataclasses.replace(c, contrast=0 * c.contrast)), response(p, c)
    return lambda y, drive: blank + drive * (full - blank) - y, lambda y: y[0], np.array([blank])


def integral(change, response, rest, values, stimulus_ms, times):
    """The response's integral from the first of `times`, which come before the onset, to each."""
    p = SimpleNamespace(**values)
    marks = [times.min(), p.latency_ms, p.latency_ms + stimulus_ms, times.max() + stimulus_ms + 200]
    state, found = np.append(rest, 0), np.zeros(times.shape)
    for on, start, end in zip((0, 1, 0), marks, marks[1:], strict=False):

        def both(t, y, on=on):
            drive = on and 1 + p.transient * np.exp(-(t - p.latency_ms) / p.transient_ms)
            return np.append(change(y[:-1], drive) / p.tau_ms, response(y[:-1]))

        if start < (end := min(end, times.max())):
            solved = solve_ivp(both, (start, end), state, dense_output=True, rtol=1e-7, atol=1e-9)
            if (inside := (times >= start) & (times <= end)).any():
                found[inside] = solved.sol(times[inside])[-1]
            state = solved.y[:, -1]
    return found


def bin_means(system, values, conditions, series):
    """`system(condition)` gives `equations`; `series` numbers the condition of each row."""
    found = np.empty(len(series))
    for number in np.unique(series):
        c = conditions[series == number]
        edges = np.stack([c.time - c.bin_ms / 2, c.time + c.bin_ms / 2])
        area = integral(*system(c[0]), values, c.stimulus_ms[0], edges)
        found[series == number] = (area[1] - area[0]) / c.bin_ms
    return found
