"""What of a record can be fitted: suspect readings, slips of unit, and the steps that a user leaves out.

What is expected of a reading comes from a robust regression on the nearest runs and the boundary conditions,
so nothing is calibrated first. The exceptions leave a real, sharp event in the record, where it reaches the
attribution.

Boundary conditions are judged more leniently, since rain, sun and switches are sharp or flat by nature, and a
sensor may rest a little off zero. A suspect one costs no measurement: it is interpolated for the tests of
causes. If it also drove the simulator, mend it and simulate again.

Any series that was interpolated linearly, as EnergyPlus's weather is, is stuck or clipped only if its
original readings are. Do not interpolate the measured series: that repeats its noise, which then passes for
an error of the model. The warning ``interpolated_readings`` says so. Leave gaps between the readings instead.

Variants that are compared are judged on the same steps: those that any of them doubts are left out, unless
the runs of another bear them out. A study settles that before it fits, and ``compare`` samples again any
evidence that it changes.
"""
