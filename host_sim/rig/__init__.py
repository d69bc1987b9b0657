"""Register-level models of the supported chips, and the means to run the real firmware against them.

The models are written from the data sheets' register maps, in volts and amperes, and share no code with the drivers.
"""
