# Every algorithm also takes winding=true, for U(N) in two dimensions, and start=cold or start=<files>.
# With fermions, hasenbusch=0.7 or hasenbusch=0 replaces the pilots' choice of mass preconditioning.
name: hmc
steps: 15
