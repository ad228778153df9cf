"""Names that programs of earlier releases use. The registry hands them to the layers below."""

from collections.abc import Callable
from typing import Any

from gaugediff.diffusion.forward import random_walk
from gaugediff.diffusion.guided import guided_move
from gaugediff.diffusion.ode import runge_kutta_stage
from gaugediff.montecarlo.heatbath import subgroup_sweep
from gaugediff.montecarlo.hmc import distance_from_group
from gaugediff.networks.interface import Network
from gaugediff.networks.operations import direction, layer, layers, quadratic, weighted_staples
from gaugediff.physics.dynamics import leapfrog
from gaugediff.physics.wilson import plaquette_kick, plaquette_leapfrog, plaquette_sum
from gaugediff.registry import provide

_METHODS: dict[str, Callable[..., Any]] = {
    "direction": direction,
    "distance_from_group": distance_from_group,
    "guided_move": guided_move,
    "kick": plaquette_kick,
    "layer": layer,
    "layers": layers,
    "leapfrog": plaquette_leapfrog,
    "plaquette_sum": plaquette_sum,
    "quadratic": quadratic,
    "random_walk": random_walk,
    "runge_kutta_stage": runge_kutta_stage,
    "subgroup_sweep": subgroup_sweep,
    "weighted_staples": weighted_staples,
}
"""In 0.3, these functions were methods of `Field`, as in `links.kick(0.1)`."""

_MOVED: dict[str, Any] = {
    "gaugediff.fields.field.leapfrog": leapfrog,  # 0.3
    "gaugediff.networks.layers.FieldNetwork": Network,  # 0.3
}
"""By their former import paths. Each of those modules ends with `__getattr__ = moved_from(__name__)`."""

provide("field method", _METHODS)
provide("moved name", _MOVED)
