"""The drawing behind `pyomo_imbd.plot`. matplotlib is imported when a picture is asked for."""
