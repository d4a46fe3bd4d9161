"""How the sampler spends its evaluations, by what one of them costs."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class CostClass:
    """Settings for densities of one cost. An efficiency is the effective draws per chain."""

    budget: int  # evaluations, by default
    cpu_batch: int  # chains per compiled call
    accelerator_batch: int
    search_draws: int  # of the prior, at least, to choose the starts of the mode searches from
    search_draws_per_start: int
    search_evaluations: int  # per search
    pilot_draws: int  # per round of fitting the start, at least
    pilot_draws_per_dimension: int
    adequate_efficiency: float  # A start is refitted until it has at least this.
    annealing_efficiency: float  # Below this in the pilot, the path is annealed.
    restart_efficiency: float  # Below this in the frozen run, the run becomes a pilot.
    anneals_after_restarts: bool  # whatever the third pilot promises
    annealing_chains: int  # per pilot of an annealed path
    leapfrogs: int
    enriching_efficiency: float = 0.0  # Below this, the start is fitted again with more components.
    # Below this, likewise for a density with anchors, whose thin tails hold the rare large weights.
    anchored_enriching_efficiency: float = 0.0
    gradient_cost: int = (
        1  # the evaluations that the budget is charged for one in an annealed chain
    )
    annealing_must_pay: bool = (
        False  # An annealed path that stays poor gives way to a cheaper direct one.
    )
    # The budget grows by so much for each effective draw that is wanted, directly or from the prior.
    budget_per_draw: tuple[int, int] = (0, 0)

    def budget_for(self, wanted: int, from_prior: bool) -> int:
        """Evaluations, unless the user says how many."""
        return max(self.budget, wanted * self.budget_per_draw[from_prior])


#: Tens of microseconds. Under the annealing efficiency, rare large weights would make the
#: standard error itself unreliable, and annealing is the cheaper cure.
MICROSECONDS = CostClass(
    budget=6_000_000,
    cpu_batch=256,
    accelerator_batch=1024,
    search_draws=512,
    search_draws_per_start=32,
    search_evaluations=300,
    pilot_draws=768,
    pilot_draws_per_dimension=80,
    adequate_efficiency=0.3,
    annealing_efficiency=0.12,
    restart_efficiency=0.06,
    anneals_after_restarts=True,
    annealing_chains=512,
    leapfrogs=6,
)
#: A calibration's posterior or evidence. An annealed chain takes some fifty gradients, each measured at
#: 1.4 to 2.6 direct draws, so it pays only where hardly any of those count. Until then, a poor start
#: gets more components. The budget is some thirty times what such a density usually takes.
CALIBRATION = replace(
    MICROSECONDS,
    budget=600_000,
    annealing_efficiency=0.004,
    restart_efficiency=0.03,
    anneals_after_restarts=False,
    enriching_efficiency=0.05,
    anchored_enriching_efficiency=0.2,
    gradient_cost=3,
    annealing_must_pay=True,
    budget_per_draw=(150, 45_000),
)
#: A factorisation of hundreds of rows. The pilots would cost more than the run, so they shrink.
MILLISECONDS = CostClass(
    budget=30_000,
    cpu_batch=32,
    accelerator_batch=128,
    search_draws=64,
    search_draws_per_start=0,
    search_evaluations=60,
    pilot_draws=256,
    pilot_draws_per_dimension=32,
    adequate_efficiency=0.2,
    annealing_efficiency=0.015,
    restart_efficiency=0.06,
    anneals_after_restarts=False,
    annealing_chains=128,
    leapfrogs=2,
)


def with_options(cost: CostClass) -> CostClass:
    """Annealing follows gradients, which do not lead from one option to another, so it is a last resort."""
    return replace(
        cost,
        budget=MICROSECONDS.budget,
        enriching_efficiency=0.0,
        anchored_enriching_efficiency=0.0,
        gradient_cost=1,
        annealing_must_pay=False,
        annealing_efficiency=0.005,
        restart_efficiency=0.015,
        anneals_after_restarts=False,
    )
