"""A cascade that trains and samples in a moment."""

import gaugediff as gd

SMALL = {"name": "cascade", "blocks": 1, "coarse_blocks": 1, "smooth_blocks": 1, "final_layers": 2}
QUICK = {"steps": 2, "coarse_steps": 2, "smooth_steps": 2, "final_steps": 1, "relax_steps": 2}
PLANE = gd.Theory("su2", "4x8", 4.0)
