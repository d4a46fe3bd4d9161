"""Many members with one simulator, and the population that they come from.

Each member is sampled by the calibrator's program, first alone and then under the population. Its likelihood
is then summed up as the normal factor that gives the same mean and covariance (expectation propagation), so
its marginal likelihood under any nearby population has a closed form. The population is sampled from those
factors, and the members are sampled again, until it settles. That usually takes three or four rounds. The
factors match a member's slope but not its curvature, so steps are damped, and the curvature is raised to what
Fisher's identity asks. Where every parameter is shared and there are at most 500 members, the last step
samples the exact product of the likelihoods instead.

Under ``"auto"``, the population of the errors' own parameters is taken at its mode, a member's bills are
weighed by their typical error, and the evidence treats the simulator as linear near each member's fit. So
treat a difference of a few nats between large fleets as no difference, whatever the standard error says.
"""
