"""The default rounding."""

from pyomo_imbd.homotopy.relaxation import Relaxation
from pyomo_imbd.nlp.arrays import Floats


def guided(relaxation: Relaxation) -> Floats:
    return relaxation.nearest()
