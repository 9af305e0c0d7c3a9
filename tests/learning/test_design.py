import numpy as np
import pytest

from fnpg_cli.logs.log import Feature
from fnpg_cli.models.design import Design


@pytest.mark.parametrize("seed", range(3))
def test_each_common_level_has_a_column_and_any_other_has_none(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.integers(40, size=60), rng.normal(size=60), rng.integers(3, size=60)]).astype(np.float32)
    design = Design.of(x, (Feature("town", "category"), Feature("age", "number"), Feature("plan", "category")))
    new = x[rng.integers(60, size=9000)]
    new[::5, 0], new[::7, 0], new[::3, 2] = np.nan, 77, np.nan
    assert 3 < len(design.level_code) < len(np.unique(x[:, 0]))
    np.testing.assert_array_equal(design.expand(new)[:, 1:], new[:, design.level_feature] == design.level_code)
