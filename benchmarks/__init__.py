"""Each is run from the checkout, as in: python -m benchmarks.planners"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
