"""A heated room with a heavy wall, as the source of an FMU and as a plain function."""

import math

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

AIR_CAPACITY, COUPLING = 2e5, 250.0  # J/K, and W/K between the air and the wall
SUBSTEP = 120.0  # s


def advance(air, wall, seconds, heat_loss, capacity, efficiency, outside, heater):
    """The two temperatures after so many seconds."""
    count = math.ceil(seconds / SUBSTEP)
    for _ in range(count):
        stored = COUPLING * (air - wall)
        air += (
            seconds
            / count
            * (efficiency * heater - stored - heat_loss * (air - outside))
            / AIR_CAPACITY
        )
        wall += seconds / count * stored / (1e6 * capacity)
    return air, wall


class Room(Fmi2Slave):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.heat_loss, self.capacity, self.efficiency = 50.0, 4.0, 1.0  # W/K, MJ/K and a share
        self.T_out, self.heater, self.T, self.wall = 5.0, 0.0, 18.0, 18.0
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        for name in ("heat_loss", "capacity", "efficiency"):
            self.register_variable(Real(name, **fixed))
        for name in ("T_out", "heater"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        self.register_variable(Real("T", causality=Fmi2Causality.output))

    def do_step(self, current_time, step_size):
        parameters = self.heat_loss, self.capacity, self.efficiency
        self.T, self.wall = advance(
            self.T, self.wall, step_size, *parameters, self.T_out, self.heater
        )
        return True
