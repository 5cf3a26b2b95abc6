from jaxphase import metrics, priors, signals, solvers
from jaxphase._loops import unroll
from jaxphase._problem import problem
from jaxphase.solvers import *
from jaxphase._learn import learn
from jaxphase._storage import save, load
from jaxphase._search import solve
from jaxphase._status import Status
