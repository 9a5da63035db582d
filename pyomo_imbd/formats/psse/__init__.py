"""PSS/E RAW files of revisions 29 to 36, as PSS/E means them or by the GO Competition's rules."""

from pyomo_imbd.formats.psse.reader import read

__all__ = ["read"]
