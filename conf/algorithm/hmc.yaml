# Every algorithm also takes winding=true, for U(N) in two dimensions, and start=cold or start=<files>.
name: hmc
steps: 15
