"""The posterior of one record as a pure function, for the calibrator and for the members of a fleet.

Least squares from four starts finds the mode. Under ``"auto"``, the parameters of the error are sampled with
the simulator taken as linear there, and they widen the posterior as in a single fit. A few pilots fit a start
for the draws. It lives mostly in the priors' quantiles, where ridges are straighter, and it bends with the
two loosest parameters. The emulator's error is allowed for at the size that it has at the mode.

Tuning simulates 16 records from the priors, and takes as many draws as give nine in ten of them an effective
size of 300. Where even 4,096 draws would fall far short, it anneals them with the kernel of ``cj.ais``, if
that does better.
"""
