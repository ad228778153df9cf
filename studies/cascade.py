"""Measures the coarse-to-fine models: their grid, their cost, a larger lattice, large files, and fermions."""

from studies.cascade_costs import costs
from studies.cascade_fermions import two_flavours
from studies.cascade_files import own_files
from studies.cascade_grid import false_alarms, grid
from studies.cascade_volume import volume
from studies.jobs import run_study
from studies.rectangles import rectangles

if __name__ == "__main__":
    run_study(
        "cascade",
        __doc__,
        [grid, false_alarms, costs, volume, own_files, two_flavours, rectangles],
        seed=11,
        trains=False,
    )
