"""A Pyomo model as a persistent sparse NLP, and the solvers that take it."""

from pyomo_imbd.common.pyomo_private import import_scipy_alone

import_scipy_alone()
