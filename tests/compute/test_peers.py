import numpy as np
import pytest

from attnfit import read_table
from benchmarks import peer_microcircuit
from tests.models import numpy_microcircuit


@pytest.mark.parametrize(("exact", "tolerance"), [(True, 1e-4), (False, 3e-3)])
def test_the_benchmarks_peer_is_the_whole_microcircuit(exact, tolerance):
    values = {"v_in": 12.0, "p_e": 1.4, "v_sur": 1.5, "p_sur": 0.8, "v_fef": 2.0}
    conditions = read_table("williford2006").conditions()[::5]
    (folded,) = peer_microcircuit.rates(
        values, conditions.contrast[:, 0], conditions.attention, exact
    )
    np.testing.assert_allclose(
        folded, numpy_microcircuit.predict(values, conditions), atol=tolerance
    )
