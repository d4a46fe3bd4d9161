"""Where the runs matter: closing in on the posterior, and choosing what to run and to emulate.

The paper's emulator is kept if its leave-one-out error, as a length over the series, is under one noise sd,
or under three and no other is plainly better. Otherwise the robust preset does as follows. The same steps
steer the runs of ``max_runs``, so a fit depends on the runs and not on who chose them.

1. One kernel for all components. It is fitted in NumPy in about a tenth of a second. A warp ``asinh(z /
   knee)`` of each wide input, which is a logarithm above its knee, and Matérn 5/2 and 3/2 kernels are each
   taken if they cut the leave-one-out error by a tenth. A nugget is always estimated. With runs enough, each
   input may also level off at either end, and the inputs are then combined linearly (an active subspace).
   That follows a ridge on which only a product of rates matters. It is taken if it cuts the error by three
   tenths.
2. A ladder. Emulators are fitted to all runs, to the 55% that should miss least, and so on down, each with a
   basis of its own. Each point is predicted by the nested emulator with the least variance there, if that
   agrees with the larger ones. One that predicts its own runs no better than the larger ones do is passed
   over, since runs that all fit look like noise about a perfect fit.
3. Particles. 160 least-squares fits, each to measurements with noise of its own added and under a prior with
   a centre of its own, start from the best runs and from the prior. The emulator's error counts as noise,
   which tempers them. Those that it could still make as good as the best stay. Under a slow error, a second
   set follows the evidence's density, which can lie elsewhere.
4. Scouts. On a ridge the particles crowd towards the middle. So once most of them are known, 128 scouts each
   lead one parameter towards a draw of its prior, while Gauss-Newton steps in the others keep the fit, as in
   a profile likelihood. Positive parameters move in their logarithms. A scout stops 6 nats below the best, or
   where the emulator's error passes the noise. Those that arrive, or get beyond the particles, count as
   particles from here on.
5. A batch takes in turn the particle whose run would remove most of the variance at the others.
6. The final emulator is the rung that knows the particles best, refitted with any poor runs that it takes for
   good. Its basis is turned until the leave-one-out errors are uncorrelated. Their variances come mostly from
   the runs nearby, are raised until 95% of the errors look normal, and are doubled, since those runs also
   chose the kernel.
7. Where it is trusted. Far from its runs an emulator falls back to their mean, which fits. Once the posterior
   is resolved, the densities therefore drop where the variance passes both the noise's and ten times the
   particles' largest. Once most particles are known well, those in doubt are left out of that. The choices in
   this step, the fourth and the first two were made on four of the hard posteriors. ``fit.emulator`` turns to
   the emulator of all runs there, and the Sobol indices use that one.

Where such an emulator is coarse, the posterior takes the size of its variance as known only to a factor of e,
and counts half of its log determinant. With the whole, the posterior is drawn to where the runs lie thickest.
The price is intervals up to three times as wide, and a ``fit.log_likelihood`` that is not normalised while
the emulator's error matters.

Both that half and the drop of step 7 were tuned on the wide-prior study, and it needs them. With the whole
determinant, intervals missed the truth in 3 of 12 fits to fixed ensembles, against none. Without the drop, 2
of 4 fits under ``max_runs`` were far off: one by 10 sd, and one with intervals up to 13 times too wide.

If the residual is not down to the noise, and a quarter of a typical run's miss cannot be predicted on two
rungs in a row, the detail is taken for noise. The kernel is then held to broad trends, on runs far enough
apart that their random errors are independent. A fit that leaves under a tenth of that detail is exempt.

It stops as ``"converged"`` once the emulator's error over the posterior is under 0.15 of the measurements'
before and after a batch, hardly any place that might fit is unknown, and the fit and its confirming runs bear
that out. If the fit is down to the noise, another mode could only tie, and the search for one ends at twice
the runs that found the first.

The runs are spent as follows.

- A design over the priors: 12 per parameter and at least 40, up to a third of the budget
- Batches near the posterior: 12 each, or an eighth of the runs so far; a batch runs in parallel
- Probes of inert parameters: none, or up to one each, within a tenth of the budget
- Confirming runs: 5: the best estimate, the posterior mean and three draws, from where the emulator is sure
  to where it is least so
"""
