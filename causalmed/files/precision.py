"""Numbers that were stored in single precision, as the decimals that they stand for."""

import numpy as np
import pyarrow as pa

from causalmed.core.arrays import Floats


def as_typed(values: Floats) -> Floats:
    """Doubles in which a single-precision 0.2 is 0.2, not 0.20000000298. Whole numbers stay as they are."""
    if values.dtype == np.float32:
        shortest = np.asarray(pa.array(values).cast(pa.string()).cast(pa.float64()))
    else:
        shortest = values.astype(str).astype(float)
    return np.where(values == np.round(values), values, shortest)
