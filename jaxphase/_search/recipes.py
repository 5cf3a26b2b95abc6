"""What `solve` runs when it is given no solver."""
from typing import Any
import numpy as np
from jaxphase._search.sparse import sparse_plan, default_budget
def untuned_plans(problem, budget, restarts, given, **shared):
    return [sparse_plan(problem, budget or default_budget(problem), restarts, given_starts=np.int32(0), **shared)], "sparse search"
