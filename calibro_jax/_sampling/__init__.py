"""Annealed importance sampling: knows a log-density and nothing about calibration.

1. Search for modes by L-BFGS in coordinates where the priors are near normal. Half of the starts are draws of
   the prior with no better draw nearby, and half are any draws. ``cj.ais``, which has no best fit to start
   from, searches harder.
2. Fit a mixture of Student-t densities and the prior to pilot draws. A polynomial shear straightens curved
   ridges, on the parameters' logarithms where the data fix only a product or a ratio. Under wide priors,
   particles like those above stay among the draws that it is fitted to, or it would never learn of a thin
   tail that no pilot draw has hit. Beyond 12 dimensions, a covariance departs from the last only where chance
   cannot explain that (Marchenko and Pastur's law).
3. Weigh that start's draws directly: AIS with one temperature. If under 5% of them count, fit it again with
   up to 32 components. With particles that limit is 20%, which was chosen on the enzyme of the hard
   posteriors. If still under 0.4% count, add temperatures and Hamiltonian moves until the weights are even
   enough. The budget is charged three evaluations for a gradient, so an annealed chain costs as much as 84
   direct draws or more. If the weights stay uneven, and direct draws give more for that cost, those are used.
   ``cj.ais``, which knows less of its density, anneals from 12%.
4. Freeze the tuning, discard the pilot, and run chains until the effective sample size exceeds 400 and the
   standard error is under 0.1 nat.

The evidence's HDI is the estimate ± 1.96 standard errors. Where bounds cut off part of the start, its
remaining mass is estimated from the draws, and the standard error includes that too. Under the robust preset
the discrepancy is no factor of the evidence, and is sampled to half that effective size.
"""
