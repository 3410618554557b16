import os

import matplotlib
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Tests already run on every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
